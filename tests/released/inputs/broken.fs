W: 16 zz
