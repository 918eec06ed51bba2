name: pde
