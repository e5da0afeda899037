// An angle bracket: a wall plate with two bolt holes, and a shelf with a hole for a load and six
// square pads. It is drawn in millimetres, and the mesh is saved in metres.
SetFactory("OpenCASCADE");
Mesh.ScalingFactor = 0.001;
Mesh.MeshSizeMax = 7;
Mesh.MeshSizeFromCurvature = 8;

Box(1) = {0, 0, 0, 12, 80, 60};
Box(2) = {0, 0, 0, 140, 80, 10};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Cylinder(4) = {0, 18, 42, 12, 0, 0, 5};
Cylinder(5) = {0, 62, 42, 12, 0, 0, 5};
Cylinder(6) = {126, 22, 0, 0, 0, 10, 5};
BooleanDifference(7) = {Volume{3}; Delete;}{Volume{4:6}; Delete;};
For i In {0:5}
  Rectangle(101 + i) = {28 + 32 * (i % 3), 8 + 50 * Floor(i / 3), 10, 14, 14};
EndFor
BooleanFragments{Volume{7}; Delete;}{Surface{101:106}; Delete;}

Physical Volume("bracket", 1) = Volume{:};
Physical Surface("bolts", 1) = Surface In BoundingBox{-1, 12, 36, 13, 68, 48};
Physical Surface("eye", 2) = Surface In BoundingBox{120, 16, -1, 132, 28, 11};
For i In {0:5}
  Physical Surface(11 + i) = {101 + i};  // the pads
EndFor
