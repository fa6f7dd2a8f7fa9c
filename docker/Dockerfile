# Build from the project's root: docker build -t slod_fenicsx -f docker/Dockerfile .
# With --build-arg BASE=debian:trixie-slim, DOLFINx comes from the extra "wheels" instead.
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# FEniCSx compiles forms at run time; Gmsh and VTK link to the libraries even with no display.
# The two bases are different distributions, so no pinned version would suit both.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev make python3-dev python3-venv \
        libegl1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

# The official image has its own environment, which this leaves in force, with its PYTHONPATH.
ENV PATH=/opt/venv/bin:${PATH}
COPY . /opt/slod_fenicsx
WORKDIR /opt/slod_fenicsx
RUN export PIP_NO_CACHE_DIR=1 \
    && if ! python3 -c "from mpi4py import MPI; import dolfinx" 2>/dev/null; then \
        python3 -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir ".[wheels]"; \
    fi \
    && python scripts/install_missing.py test \
    && python -m pip install --no-cache-dir --no-deps . \
    && rm -rf build ./*.egg-info

# Any --user can write the compiler's and Matplotlib's caches here.
ENV HOME=/tmp
WORKDIR /work
CMD ["python", "/opt/slod_fenicsx/demos/compare.py", "--full"]
