; A compare, a read, a write and a wait.
C: AA 08 74 0E
R: AA 08 2
W: AA 00 12 00
X: 5
