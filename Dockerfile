# The image of launch/kuberay-job.yaml, for its head and its workers alike:
#
#   docker build --tag IMAGE .
#
# This image has not been built.
#
# PyTorch's wheels bring CUDA 13 and NCCL with them, so a node needs only an NVIDIA driver, version 580 or later.
FROM python:3.11-slim-bookworm

# torch.compile needs a C compiler for a GPU, a C++ compiler for a CPU, and Python's headers, which the base
# image has. Without them a run's steps are not compiled. KubeRay's health checks call wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc g++ libc6-dev wget \
    && rm -rf /var/lib/apt/lists/* \
    && test -f /usr/local/include/python3.11/Python.h

# .dockerignore lists what is copied.
COPY . /tmp/tncn-dist
RUN pip install --no-cache-dir --constraint /tmp/tncn-dist/constraints/cuda.txt /tmp/tncn-dist \
    && rm -rf /tmp/tncn-dist

# Some clusters mount the driver's libraries here, and do not tell the loader.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64

# Ray and the compilers keep files in the user's home.
RUN useradd --create-home --uid 1000 tncn
USER 1000
WORKDIR /home/tncn

# There is no entry point, because KubeRay gives each container its own command.
CMD ["tncn", "--help"]
