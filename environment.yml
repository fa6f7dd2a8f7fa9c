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
  - cffi>=1.16
  - h5py>=3.11
  - numpy>=2.0
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tqdm>=4.60
  # For the pictures, the demos and the tests.
  - matplotlib-base>=3.8.4
  - pyvista>=0.44.2
  - python-gmsh>=4.12
  - pytest>=8
  - pytest-timeout>=2.3
  - pytest-xdist>=3.5
  - pip
  - pip:
    - pymor>=2024.1
