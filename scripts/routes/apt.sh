# The apt route of install-firedrake: Debian's compilers, MPI and MUMPS, and PETSc from source.

system_packages=(
  build-essential gfortran bison flex cmake ninja-build pkg-config git ca-certificates
  python3 python3-dev python3-venv openmpi-bin libopenmpi-dev libhwloc-dev libopenblas-dev
  libhdf5-openmpi-dev libmetis-dev libptscotch-dev libscalapack-openmpi-dev libmumps-dev
  libmumps-ptscotch-dev zlib1g-dev gmsh
)

steps=(
  "install_system_packages System packages"
  "create_environment Virtual environment"
  "build_petsc PETSc, the longest step"
  "build_bindings petsc4py and h5py"
  "build_firedrake Firedrake"
)

prepare() {
  command -v apt-get >/dev/null ||
    stop "This machine has neither micromamba, mamba, conda nor apt. See install_notes.md."
  local missing
  missing=$(missing_system_packages | xargs)
  announce "15 minutes" "with apt:   ${missing:-nothing, all is there}" \
    "with pip:   PETSc $petsc_version, petsc4py, h5py and Firedrake (about 1 GB)"

  sudo=
  if [[ -z $missing ]]; then
    touch "$prefix/stamps/install_system_packages"
  else
    rm -f "$prefix/stamps/install_system_packages"
    if ((EUID != 0)); then
      sudo=sudo
      sudo --validate || stop "Put micromamba on the PATH, which needs no root, or ask an" \
        "administrator to run: apt-get install $missing"
    fi
  fi
  PATH=/usr/bin:$PATH
}

missing_system_packages() {
  local package
  for package in "${system_packages[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      echo "$package"
  done
}

install_system_packages() {
  $sudo apt-get update
  $sudo env DEBIAN_FRONTEND=noninteractive \
    apt-get install --yes --no-install-recommends "${system_packages[@]}"
}

create_environment() {
  # Debian's own interpreter matches the headers that apt installed.
  /usr/bin/python3 -m venv "$prefix"
  python -m pip install --upgrade pip setuptools wheel 'Cython>=3' numpy pybind11 pkgconfig \
    patchelf hatchling mpi4py
}

build_petsc() {
  # hypre is left out: Debian 12's is too old for this PETSc.
  local options=(
    --with-fortran-bindings=0 --with-x=0 --with-cudac=0
    "--with-make-np=$(env -u OMP_NUM_THREADS nproc)" --with-make-load=99
    COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2
    --with-zlib=1 --with-mumps=1 --with-metis=1
    --with-scalapack-lib=-lscalapack-openmpi
    --with-hdf5-include=/usr/include/hdf5/openmpi
    "--with-hdf5-lib=[-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi,-lhdf5_hl,-lhdf5]"
    --with-ptscotch-include=/usr/include/scotch
    "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch,-lscotcherr]"
  )
  PETSC_CONFIGURE_OPTIONS="${options[*]}" build "petsc==$petsc_version"
}

build_bindings() {
  HDF5_PKGCONFIG_NAME=hdf5-openmpi h5py_wheel &
  PETSC_DIR=$(python -m petsc --prefix) CFLAGS=-O1 build "petsc4py==$petsc_version"
  wait $!
  python -m pip install "$TMPDIR"/h5py-*.whl
}

build_firedrake() {
  python -m pip install firedrake-rtree libsupermesh petsctools rtree
  PETSC_DIR=$(python -m petsc --prefix) build "firedrake==$firedrake_version"
}
