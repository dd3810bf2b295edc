FROM python:3.11-slim AS build

# Pip extras to install: "[loadtest]" adds locust. Serving needs none, so the default image has no torch.
ARG EXTRAS=""
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev
WORKDIR /src
COPY . .
# The import fails the build if the kernels were not compiled, which an install only warns of.
RUN python -m venv /opt/mirec \
    && /opt/mirec/bin/pip install --no-cache-dir -c requirements.lock ".${EXTRAS}" \
    && /opt/mirec/bin/python -I -c "import mirec.kernels._compiled"


FROM build AS build-train

# torch for the CPU comes first, or the extra would bring the CUDA build and its gigabytes.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
RUN /opt/mirec/bin/pip install --no-cache-dir -c requirements.lock --no-deps --index-url "${TORCH_INDEX}" torch \
    && /opt/mirec/bin/pip install --no-cache-dir -c requirements.lock ".[train]" \
    && /opt/mirec/bin/python -I -c "import mirec.kernels._compiled, torch; assert torch.version.cuda is None"


FROM python:3.11-slim AS base

RUN useradd --uid 10001 --user-group --no-create-home mirec \
    && install -d -o mirec -g mirec /data
COPY --chown=10001:10001 deploy/settings /etc/mirec

# MIREC_HOST is not a loopback address, so mirec refuses to start until it is given keys.
ENV PATH=/opt/mirec/bin:$PATH \
    MIREC_CONFIG=/etc/mirec/mirec.toml \
    MIREC_DATA_DIR=/data \
    MIREC_HOST=0.0.0.0 \
    MIREC_PORT=8000 \
    ORT_DISABLE_TELEMETRY=1 \
    PYTHONUNBUFFERED=1

# A numeric user id, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000

HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-I", "-c", "import http.client, os; server = http.client.HTTPConnection('127.0.0.1', int(os.environ['MIREC_PORT']), timeout=4); server.request('GET', '/healthz'); raise SystemExit(server.getresponse().status != 200)"]

ENTRYPOINT ["mirec"]
CMD ["up"]


# `--target train`: the same with torch, for `mirec retrain`, or for `mirec up` with the `retrain` setting.
FROM base AS train

COPY --from=build-train /opt/mirec /opt/mirec


# The last stage is the default.
FROM base AS serve

COPY --from=build /opt/mirec /opt/mirec
