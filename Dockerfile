# The image for workers on ECS and AWS Batch. Its Python must have the same minor version as the clients':
#
#   docker build --build-arg PYTHON_VERSION=3.12 --tag scaler-worker .
ARG PYTHON_VERSION=3.12

FROM rust:1-slim-bookworm AS build
RUN apt-get update && apt-get install --yes --no-install-recommends python3-dev python3-venv
COPY . /source
# The wheel uses the stable ABI, so one built with Debian's Python serves every later one.
RUN python3 -m venv /build && /build/bin/pip wheel --no-deps --wheel-dir /wheels /source

FROM python:${PYTHON_VERSION}-slim-bookworm
RUN --mount=from=build,source=/wheels,target=/wheels pip install --no-cache-dir /wheels/*.whl
RUN useradd --create-home worker
USER worker
WORKDIR /home/worker
# No ENTRYPOINT, since Batch can replace only the command.
CMD ["scaler_worker_manager", "--help"]
