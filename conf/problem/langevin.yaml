name: langevin
eps: 0.05
T: 3.0
dt: 0.01
anharmonicity: 0.5
