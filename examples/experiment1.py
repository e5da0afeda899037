"""The paper's Table 1: GMRES counts for distributed control."""

from paper_problems import distributed
from sweep import METHODS, table_experiment

if __name__ == "__main__":
    table_experiment(__doc__, "distributed", distributed, [1e-4, 1e-6, 1e-8], METHODS)
