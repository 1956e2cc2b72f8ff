FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY rules/presets rules/presets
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

# Kernels are compiled for the CPU that runs them, so their cache belongs on the volume, not in the image.
ENV PATH=/opt/kpi-sidecar/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/kpi-sidecar/kernels \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /var/lib/kpi-sidecar
VOLUME /var/lib/kpi-sidecar
EXPOSE 9877
ENTRYPOINT ["kpi-sidecar"]
CMD ["run", "--config", "/etc/kpi-sidecar/kpi-sidecar.yml", "--listen", "0.0.0.0:9877", "--state-dir", "/var/lib/kpi-sidecar/state"]
