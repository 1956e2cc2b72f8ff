FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY rules rules
COPY sidecar sidecar
# For training on a Dask cluster: --build-arg EXTRAS=[dask]
ARG EXTRAS=""
RUN python -m venv /opt/kpi-sidecar && /opt/kpi-sidecar/bin/pip install --no-cache-dir ".${EXTRAS}"

FROM python:3.11-slim-bookworm
# LightGBM links against libgomp.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp kpi-sidecar \
    && install --directory --owner kpi-sidecar --group kpi-sidecar /var/lib/kpi-sidecar
COPY --from=build /opt/kpi-sidecar /opt/kpi-sidecar

# The kernels are compiled here, for any CPU of this architecture, so that no start waits for them.
ENV PATH=/opt/kpi-sidecar/bin:$PATH \
    NUMBA_CACHE_DIR=/opt/kpi-sidecar/kernels \
    NUMBA_CPU_NAME=generic \
    PYTHONUNBUFFERED=1
RUN python -m sidecar._service.kernels && chmod -R a+rX "$NUMBA_CACHE_DIR"
USER 10001:10001
WORKDIR /var/lib/kpi-sidecar
VOLUME /var/lib/kpi-sidecar
EXPOSE 9877
ENTRYPOINT ["kpi-sidecar"]
CMD ["run", "--config", "/etc/kpi-sidecar/kpi-sidecar.yml", "--listen", ":9877", "--state-dir", "/var/lib/kpi-sidecar/state"]
