# Build from the repository's root: docker build -f deploy/docker/Dockerfile -t daskmra .
ARG PYTHON_VERSION=3.12

FROM python:${PYTHON_VERSION}-slim AS build
ARG EXTRAS=audio,s3
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY daskmra daskmra
RUN python -m venv /opt/daskmra \
    && /opt/daskmra/bin/pip install --no-cache-dir ".[${EXTRAS}]"

FROM python:${PYTHON_VERSION}-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp daskmra \
    && install -d -o daskmra -g daskmra /data
COPY --from=build /opt/daskmra /opt/daskmra
# With HOME in /tmp, any user ID works, and so does a read-only root.
# Each container is one worker, so the numerical libraries must not start threads of their own.
ENV PATH=/opt/daskmra/bin:$PATH \
    HOME=/tmp \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1
# A number, because Kubernetes cannot tell from a name that the user is not root.
USER 10001:10001
WORKDIR /data
CMD ["daskmra", "--help"]
