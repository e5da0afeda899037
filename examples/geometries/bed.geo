// The heated bed of a 3D printer, from above.
// It is drawn in millimetres, and the mesh is saved in metres.
SetFactory("OpenCASCADE");
Mesh.ScalingFactor = 0.001;
Mesh.MeshSizeMax = 2.5;
Mesh.MeshSizeFromCurvature = 16;

Rectangle(1) = {0, 0, 0, 260, 240};    // the plate
Rectangle(2) = {20, 20, 0, 200, 200};  // the print area
Disk(3) = {10, 10, 0, 2};              // holes for three screws
Disk(4) = {10, 230, 0, 2};
Disk(5) = {232, 120, 0, 2};
BooleanDifference{Surface{1}; Delete;}{Surface{3:5}; Delete;}
BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}

margin() = Surface{:};
margin() -= {2};
screws() = Curve In BoundingBox{5, 5, -1, 237, 235, 1};
screws() -= {Boundary{Surface{2};}};
Physical Surface("print area", 1) = {2};
Physical Surface("margin", 2) = {margin()};
Physical Curve("screws", 1) = {screws()};
