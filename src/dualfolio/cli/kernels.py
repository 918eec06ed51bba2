"""The same arithmetic on processors of different generations, so that a seed repeats.

Numerical libraries use the widest vectors that a processor has, and the width decides the order in which sums are
rounded. Training by the published recipe amplifies that last digit until it changes the answer.
The choice holds for the whole process, so only the command line makes it.
"""

import os
from pathlib import Path

AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "OPENBLAS_CORETYPE": "Haswell",
}


def pin_kernels(cpu_info: Path = Path("/proc/cpuinfo")) -> None:
    """Hold a processor with AVX-512 to AVX2, unless the user chose. Each library reads its choice on first use."""
    try:
        with cpu_info.open() as lines:
            flags = next((line.split() for line in lines if line.startswith("flags")), [])
    except OSError:
        return
    if "avx512f" in flags:
        for name, value in AVX2.items():
            os.environ.setdefault(name, value)
