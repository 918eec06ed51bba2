name: bsde_primal
