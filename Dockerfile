# This one has a C compiler, for the request path.
FROM python:3.11 AS build
ENV PACELINE_COMPILE=1
COPY . /source
RUN python -m venv /opt/paceline && /opt/paceline/bin/pip install --no-cache-dir -c /source/constraints.txt '/source[envoy,share]'

FROM python:3.11-slim
COPY --from=build /opt/paceline /opt/paceline
# /tmp is the only place that is written to.
ENV PATH=/opt/paceline/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 10001
WORKDIR /tmp
EXPOSE 8080 8081 9000
ENTRYPOINT ["paceline"]
