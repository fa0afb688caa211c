# docker build -t cdkf_tf .                          for the CPU
# docker build -t cdkf_tf --build-arg DEVICE=gpu .   adds CUDA's libraries; run with --gpus all
FROM python:3.11-slim

ARG DEVICE=cpu
WORKDIR /app
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY cdkf_tf cdkf_tf
RUN case "$DEVICE" in cpu) extras=examples ;; gpu) extras=examples,gpu ;; \
        *) echo "DEVICE must be cpu or gpu" >&2; exit 1 ;; esac \
    && python -m pip install --no-cache-dir -c constraints.txt ".[$extras]"
COPY experiments experiments
# The cache starts empty: compiled code serves only the processor and the shapes it was made for.
# To keep it between containers, run with -v cdkf_tf:/home/runner/.cache/cdkf_tf
RUN useradd --create-home runner && install -d -o runner results \
    && install -d -o runner -m 700 /home/runner/.cache /home/runner/.cache/cdkf_tf

USER runner
CMD ["python", "-m", "experiments.thesis"]
