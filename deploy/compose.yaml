# One seeder and four fetchers that feed each other, on a network with no way out:
#   SHARE=/absolute/path docker compose -f deploy/compose.yaml up --build
name: p2pfountain

x-peer: &peer
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [swarm]

services:
  seeder:
    <<: *peer
    # The link reaches the fetchers through a volume, and stays out of the logs.
    entrypoint: [sh, -c]
    command: ["exec p2pfountain seed /share --listen 0.0.0.0:7000 > /data/link.txt"]
    healthcheck:
      test: [CMD, test, -s, /data/link.txt]
      interval: 2s
      # A large share takes long to hash.
      start_period: 1h
    volumes:
      - type: bind
        source: ${SHARE:?set SHARE to the absolute path of a file or folder}
        target: /share
        read_only: true
      - link:/data

  fetcher:
    <<: *peer
    # With --overwrite, a restarted fetcher checks its copy and serves it again.
    command: [fetch, /link/link.txt, --peer, "seeder:7000", --listen, "0.0.0.0:7000", --overwrite, --seed]
    healthcheck:
      test: [CMD, test, -e, /data/share]
      interval: 2s
      start_period: 1h
    depends_on:
      seeder:
        condition: service_healthy
    deploy:
      replicas: 4
    volumes:
      - link:/link:ro

networks:
  swarm:
    internal: true

volumes:
  link:
