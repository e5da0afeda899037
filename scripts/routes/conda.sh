# The conda route of install-firedrake: compilers, MPI and PETSc from conda-forge. It needs no root.

# Firedrake requires one petsc4py exactly. Given another, pip would try to build that one.
conda_packages=(
  python=3.12 "petsc==$petsc_version=*real*" "petsc4py==$petsc_version" openmpi mpi4py c-compiler
  cxx-compiler fortran-compiler cmake ninja make pkg-config cython numpy scipy matplotlib-base
  pybind11 pip setuptools wheel
)

steps=(
  "install_conda_packages Compilers, Open MPI and PETSc"
  "make_activation Activation"
  "build_firedrake Firedrake and h5py, the longest step"
)

prepare() {
  conda=$(find_conda) ||
    stop "The conda route needs micromamba, mamba or conda on the PATH. Install one, or set" \
      "FD_BDDC_ROUTE=apt."
  announce "5 minutes" "with ${conda##*/}: compilers, Open MPI and PETSc $petsc_version (about 2 GB)" \
    "with pip:   h5py and Firedrake"
}

install_conda_packages() { conda_install "$prefix" "${conda_packages[@]}"; }

make_activation() {
  # PyOP2 knows a compiler by the name that it prints. Under conda's long names, it would link each
  # kernel as a program. Open MPI's own files are changed, so no variable has to be set.
  sed -i "s|^compiler=.*|compiler=$prefix/bin/gcc|" "$prefix/share/openmpi/mpicc-wrapper-data.txt"
  sed -i "s|^compiler=.*|compiler=$prefix/bin/g++|" "$prefix/share/openmpi/mpic++-wrapper-data.txt"

  # As in a virtual environment, so that the two routes are used alike and conda is not needed.
  rm -f "$prefix/bin/activate"
  cat >"$prefix/bin/activate" <<TEXT
# Use with: source $prefix/bin/activate
if [ -z "\${_FD_BDDC_OLD_PATH:-}" ]; then _FD_BDDC_OLD_PATH=\$PATH; fi
export PATH=$(printf %q "$prefix/bin"):\$_FD_BDDC_OLD_PATH
deactivate() { export PATH=\$_FD_BDDC_OLD_PATH; unset _FD_BDDC_OLD_PATH; unset -f deactivate; }
TEXT
}

build_firedrake() {
  python -m pip install firedrake-rtree libsupermesh petsctools rtree pkgconfig hatchling
  # conda-forge's h5py is linked to another HDF5 than its PETSc, so both wheels are built here.
  HDF5_DIR=$prefix h5py_wheel --no-build-isolation &
  PETSC_DIR=$prefix python -m pip wheel --verbose --no-cache-dir --no-deps --no-build-isolation \
    --wheel-dir "$TMPDIR" "firedrake==$firedrake_version"
  wait $!
  python -m pip install "$TMPDIR"/h5py-*.whl "$TMPDIR"/firedrake-*.whl
}
