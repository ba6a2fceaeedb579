// A pipe 4 mm long and 2 mm wide, in metres.
SetFactory("OpenCASCADE");
Cylinder(1) = {0,0,0, 0.004,0,0, 0.001};
Physical Surface("wall",1)={1}; Physical Surface("outlet",2)={2}; Physical Surface("inlet",3)={3};
Physical Volume("fluid",4)={1};
Mesh.MeshSizeMax = 0.0006;
