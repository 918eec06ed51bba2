name: bsde_dual
