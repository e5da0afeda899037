// A unit cube, drilled through along the third axis.
// The cells have the uniform size h:  gmsh -3 -setnumber h 0.08 block.geo
SetFactory("OpenCASCADE");
If (!Exists(h))
  h = 0.08;
EndIf
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;

cube = 1; drill = 2; drilled = 3;
Box(cube) = {0, 0, 0, 1, 1, 1};
Cylinder(drill) = {0.7, 0.5, 0, 0, 0, 1, 0.12};
BooleanDifference(drilled) = {Volume{cube}; Delete;}{Volume{drill}; Delete;};

Physical Volume("block", 1) = {drilled};
Physical Surface("boundary", 1) = Abs(Boundary{Volume{drilled};});
