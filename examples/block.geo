// A square of mantle, 512 km wide, with a block an eighth as wide in its middle. Lengths are in metres.
L = 512e3; a = 7*L/16; b = 9*L/16;
Point(1) = {0, 0, 0, L/4}; Point(2) = {L, 0, 0, L/4}; Point(3) = {L, L, 0, L/4}; Point(4) = {0, L, 0, L/4};
Point(5) = {a, a, 0, L/16}; Point(6) = {b, a, 0, L/16}; Point(7) = {b, b, 0, L/16}; Point(8) = {a, b, 0, L/16};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 5};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2}; Plane Surface(2) = {2};
Physical Curve("walls") = {1:4};
Physical Surface("mantle") = {1};
Physical Surface("block") = {2};
