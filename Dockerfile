# An image whose kernels are compiled already. See docs/kernels.md#containers-and-clusters.
FROM python:3.12-slim

COPY . /source
RUN pip install --no-cache-dir "/source[serve,pandas,parquet]" && rm -r /source

# The kernels run on any x86-64 processor with AVX2. Without these two, they would serve only the one that built them.
ARG CPU_NAME=haswell
ARG CPU_FEATURES=+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+popcnt,+sse3,+sse4.1,+sse4.2,+ssse3
ENV NUMBA_CPU_NAME=$CPU_NAME NUMBA_CPU_FEATURES=$CPU_FEATURES KINSEEK_CACHE_DIR=/opt/kinseek-cache
RUN kinseek compile && chmod -R a+rX /opt/kinseek-cache

WORKDIR /data
ENTRYPOINT ["kinseek"]
