# A Dask cluster with JupyterLab on one machine. See docs/guides/deployment.md.

x-common: &common
  image: tsrgsvd-dask
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Workers open the client's paths, so every service has the data at the same place.
  volumes: ["data:/data"]

services:
  scheduler:
    <<: *common
    build:
      context: .
      dockerfile: deploy/Dockerfile
    hostname: scheduler
    command: [dask, scheduler, --host, scheduler, --port, "8786", --dashboard-address, "scheduler:8787"]
    # The dashboard only. Whoever reaches port 8786 can run code, so that is never published.
    ports: ["127.0.0.1:${DASHBOARD_PORT:-8787}:8787"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - >-
          from http.client import HTTPConnection; web = HTTPConnection("scheduler", 8787);
          web.request("GET", "/health"); assert web.getresponse().status == 200
      interval: 5s
      start_period: 60s

  worker:
    <<: *common
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=${WORKER_THREADS:-1}
      - --memory-limit=${WORKER_MEMORY:-1GB}
      - --no-dashboard
    deploy:
      replicas: 2
    depends_on:
      scheduler: {condition: service_healthy}

  jupyter:
    <<: *common
    hostname: jupyter
    command: [jupyter, lab, --no-browser, --ip=jupyter, --port=8888, --ServerApp.port_retries=0]
    environment:
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:?set it to a long random string, for example in the file .env}
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      DASK_DISTRIBUTED__DASHBOARD__LINK: http://127.0.0.1:${DASHBOARD_PORT:-8787}/status
    ports: ["127.0.0.1:${JUPYTER_PORT:-8888}:8888"]
    depends_on:
      scheduler: {condition: service_healthy}

volumes:
  data:
