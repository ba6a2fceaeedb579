// A channel with a baffle that stands on its floor, and a section across the opening above that.
height = 0.5;
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {4, 0, 0};
Point(4) = {4, 1, 0}; Point(5) = {2, 1, 0}; Point(6) = {0, 1, 0}; Point(7) = {2, height, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Line(7) = {2, 7}; Line(8) = {7, 5};
Curve Loop(1) = {1:6}; Plane Surface(1) = {1}; Curve{7, 8} In Surface{1};
Physical Curve("inlet") = {6}; Physical Curve("outlet") = {3};
Physical Curve("baffle") = {7}; Physical Curve("opening") = {8};
Physical Surface("fluid") = {1};
