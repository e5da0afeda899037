// A thin layer of gel from above. Two pillars are holes in the mesh, and its right end is marked.
// It is drawn in millimetres, and the mesh is saved in metres.
SetFactory("OpenCASCADE");
Mesh.ScalingFactor = 0.001;
Mesh.MeshSizeMax = 0.35;

Rectangle(1) = {0, 0, 0, 6.5, 6};
Disk(2) = {4.5, 1.6, 0, 0.8};
Disk(3) = {4.5, 4.4, 0, 0.6};
BooleanDifference{Surface{1}; Delete;}{Surface{2, 3}; Delete;}
Rectangle(4) = {6.5, 0, 0, 2.5, 6};
BooleanFragments{Surface{1}; Delete;}{Surface{4}; Delete;}

Physical Surface("open", 1) = {1};
Physical Surface("protected", 2) = {4};
