; A compare, a read, a write and a wait.
C: 16 09 5C 2B
R: 16 09 2
W: 16 01 2C 01
X: 5
