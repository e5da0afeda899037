// A circuit board with four screw holes, three chips and six heaters.
// It is drawn in millimetres, and the mesh is saved in metres.
SetFactory("OpenCASCADE");
Mesh.ScalingFactor = 0.001;
Mesh.MeshSizeMax = 1.5;
Mesh.MeshSizeFromCurvature = 16;

Rectangle(1) = {0, 0, 0, 160, 100};
For i In {0:3}
  Disk(2 + i) = {6 + 148 * (i % 2), 6 + 88 * Floor(i / 2), 0, 1.6};
EndFor
BooleanDifference{Surface{1}; Delete;}{Surface{2:5}; Delete;}

Rectangle(6) = {30, 52, 0, 24, 24};
Rectangle(7) = {68, 20, 0, 28, 16};
Rectangle(8) = {112, 56, 0, 16, 16};
x() = {12, 40, 72, 104, 136, 136};
y() = {58, 26, 56, 22, 60, 22};
For i In {0:5}
  Rectangle(11 + i) = {x(i), y(i), 0, 10, 10};
EndFor
BooleanFragments{Surface{1}; Delete;}{Surface{6:8, 11:16}; Delete;}

screws() = {};
For i In {0:3}
  a = 6 + 148 * (i % 2); b = 6 + 88 * Floor(i / 2);
  screws() += Curve In BoundingBox{a - 2, b - 2, -1, a + 2, b + 2, 1};
EndFor
Physical Curve("screws", 1) = {screws()};
bare() = Surface{:};
bare() -= {6:8, 11:16};
Physical Surface("bare", 1) = {bare()};
Physical Surface("chips", 2) = {6:8};
For i In {11:16}
  Physical Surface(i) = {i};  // the heaters
EndFor
