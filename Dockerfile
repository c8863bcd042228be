# torch's Linux wheels carry CUDA 13, so the host needs only NVIDIA's driver and container toolkit.
FROM python:3.11-slim-bookworm

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

# torch.compile needs a compiler.
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++=4:12.* \
    && rm -rf /var/lib/apt/lists/*

# The dependencies take some 7 GB, so they have a layer that a change of code leaves alone.
WORKDIR /src
COPY pyproject.toml constraints.txt ./
RUN python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*project['dependencies'], *project['optional-dependencies']['braindecode'], sep='\n')" > requirements.txt \
    && pip install --constraint constraints.txt --requirement requirements.txt

COPY README.md LICENSE ./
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
