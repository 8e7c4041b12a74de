# A scheduler, workers and a client on one machine. README.md beside this file says how to start.
name: daskmra

x-container: &container
  image: daskmra
  pull_policy: never
  init: true
  user: ${RUN_AS:-10001:10001}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - type: bind
      source: ${DATA:?set DATA to the absolute path of the folder with the observations}
      target: /data

# Every container shares the scheduler's loopback interface, which nothing outside can reach.
x-beside-scheduler: &beside-scheduler
  network_mode: service:scheduler
  depends_on:
    scheduler:
      condition: service_started
      restart: true

services:
  scheduler:
    <<: *container
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command:
      - dask
      - scheduler
      - --host=127.0.0.1
      - --port=8786
      - --no-dashboard
      - --dashboard-address=127.0.0.1:8787

  worker:
    <<: [*container, *beside-scheduler]
    # Docker restarts a worker that dies, so it needs no nanny.
    restart: on-failure
    command:
      - dask
      - worker
      - tcp://127.0.0.1:8786
      - --host=127.0.0.1
      - --nthreads=1
      - --memory-limit=1536MiB # Dask would divide the container's by the host's cores.
      - --no-nanny
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    deploy:
      replicas: ${WORKERS:-2}
      resources:
        limits:
          memory: 1536M

  client:
    <<: [*container, *beside-scheduler]
    # Left out of `up`; started by `run`.
    profiles: [client]
    command:
      - daskmra
      - estimate
      - /data/observations.zarr
      - --output=/data/estimate.nc
      - --checkpoint=/data/checkpoint
      - --scheduler=tcp://127.0.0.1:8786
