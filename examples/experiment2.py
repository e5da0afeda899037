"""The paper's Table 2: GMRES counts for boundary control."""

from paper_problems import boundary
from sweep import METHODS, table_experiment

if __name__ == "__main__":
    table_experiment(__doc__, "boundary", boundary, [1e-4, 1e-5, 1e-6], METHODS[1:])
