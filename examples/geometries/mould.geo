// The cross-section of a steel mould, with a cavity in its top and bores for four heaters.
// It is drawn in millimetres, and the mesh is saved in metres.
SetFactory("OpenCASCADE");
Mesh.ScalingFactor = 0.001;
Mesh.MeshSizeMax = 4;
Mesh.MeshSizeFromCurvature = 14;

Rectangle(1) = {0, 0, 0, 200, 90};
Rectangle(2) = {40, 45, 0, 60, 60, 12};
Rectangle(3) = {80, 72, 0, 90, 40, 8};
x() = {20, 70, 125, 175};
y() = {55, 22, 48, 25};
For i In {0:3}
  Disk(11 + i) = {x(i), y(i), 0, 5};
EndFor
BooleanDifference{Surface{1}; Delete;}{Surface{2, 3, 11:14}; Delete;}

Physical Surface("steel", 1) = {1};
cavity() = Curve In BoundingBox{39, 44, -1, 171, 91, 1};
outside() = Curve{:};
For i In {0:3}
  bore() = Curve In BoundingBox{x(i) - 6, y(i) - 6, -1, x(i) + 6, y(i) + 6, 1};
  Physical Curve(11 + i) = {bore()};
  cavity() -= {bore()};
  outside() -= {bore()};
EndFor
outside() -= {cavity()};
Physical Curve("outside", 1) = {outside()};
Physical Curve("cavity", 2) = {cavity()};
