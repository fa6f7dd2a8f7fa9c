name: slod_fenicsx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - h5py>=3.10
  - numpy>=1.26
  - scipy>=1.13
  - threadpoolctl>=3.2
  - tqdm>=4.60
  # For the pictures, the demos and the tests.
  - matplotlib-base>=3.8
  - pyvista>=0.44
  - python-gmsh>=4.12
  - pytest>=8
  - pytest-timeout>=2.3
  - pip
