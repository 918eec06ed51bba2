name: smp
