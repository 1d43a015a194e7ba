# DOLFINx from conda-forge, with Open MPI, ParMETIS and hypre, and all that this package needs.
name: dolfinx-cr
channels: [conda-forge, nodefaults]
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - openmpi
  - scipy
  - threadpoolctl
  - meshio
  - h5py=*=mpi_openmpi*
  - matplotlib-base
  - pip
