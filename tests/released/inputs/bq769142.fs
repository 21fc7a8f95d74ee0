; A compare, a read, a write and a wait.
C: 10 14 74 0E
R: 10 14 2
W: 10 3E 9A 00
X: 5
