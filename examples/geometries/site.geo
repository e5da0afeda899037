// A chemical plant's site from above, in metres. Two tanks and a hall are holes in the mesh.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 2;

Rectangle(1) = {0, 0, 0, 200, 120};
Disk(2) = {45, 80, 0, 12};
Disk(3) = {140, 85, 0, 9};
Rectangle(4) = {95, 25, 0, 36, 18, 4};
BooleanDifference{Surface{1}; Delete;}{Surface{2:4}; Delete;}

// Three pipe racks cross the site.
Rectangle(11) = {70, 10, 0, 4, 100};
Rectangle(12) = {138, 10, 0, 4, 48};
Rectangle(13) = {74, 58, 0, 100, 4};
BooleanFragments{Surface{1}; Delete;}{Surface{11:13}; Delete;}

ground() = Surface{:};
ground() -= {11:13};
Physical Surface("ground", 1) = {ground()};
Physical Surface("pipes", 2) = {11:13};
Physical Curve("west", 1) = Curve In BoundingBox{-1, -1, -1, 1, 121, 1};
Physical Curve("east", 2) = Curve In BoundingBox{199, -1, -1, 201, 121, 1};
