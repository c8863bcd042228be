# torch's Linux wheels carry CUDA, so the host needs only NVIDIA's driver and container toolkit.
FROM python:3.11-slim-bookworm

# cu130 needs driver 580 and compute capability 7.5. For older ones, such as a V100: --build-arg SZDL_TORCH=cu126
ARG SZDL_TORCH=cu130
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1

# torch.compile needs a compiler.
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++=4:12.* \
    && rm -rf /var/lib/apt/lists/*

# The dependencies take some 7 GB, so they have a layer that a change of code leaves alone.
# It installs an empty package under szdl's name, which the next layer fills.
WORKDIR /src
COPY pyproject.toml constraints.txt LICENSE ./
COPY scripts/install.py scripts/
COPY szdl/about.py szdl/_hardware.py szdl/
RUN mkdir configs && touch README.md && python scripts/install.py ".[braindecode]"
ENV PATH=/src/.venv/bin:$PATH

COPY README.md ./
COPY configs configs
COPY szdl szdl
RUN pip install --no-deps . \
    && useradd --create-home --uid 1000 szdl \
    && install -d -m 1777 /data /cache /szdl/runs

# W&B's key is passed at run time: docker run -e WANDB_API_KEY ...
ENV HOME=/cache SZDL_CACHE=/cache/szdl NUMBA_CACHE_DIR=/cache/numba USER=szdl
USER 1000
WORKDIR /szdl
VOLUME ["/data", "/cache", "/szdl/runs"]
ENTRYPOINT ["szdl"]
CMD ["--help"]
