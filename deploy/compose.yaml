# A broker with TLS, simulated devices and the daemon. No port is published. In this folder:
#   ./make-credentials.sh run broker home bsp-drill && mkdir -p run/state run/mosquitto
#   cp mosquitto.acl run/broker/ && echo "RUN_AS=$(id -u):$(id -g)" > .env
#   docker compose up -d --build && docker compose run --rm drill
name: gridkeel

x-confined: &confined
  user: ${RUN_AS:?write RUN_AS=UID:GID of the owner of ./run into .env}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-gridkeel: &gridkeel
  <<: *confined
  build: { context: .., dockerfile: deploy/Containerfile }
  init: true
  volumes: ["./compose-site.toml:/etc/gridkeel/site.toml:ro"]

services:
  broker:
    <<: *confined
    image: eclipse-mosquitto:2
    restart: unless-stopped
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./run/broker:/etc/mosquitto/gridkeel:ro
      - ./run/mosquitto:/var/lib/mosquitto

  simulators:
    <<: *gridkeel
    command: [simulate, /etc/gridkeel/site.toml]

  gateway:
    <<: *gridkeel
    # Modbus has no passwords, so the simulators stay on loopback and the daemon joins them there.
    network_mode: service:simulators
    depends_on: [broker, simulators]
    restart: unless-stopped
    stop_grace_period: 50s # releasing the devices may take 30 s
    secrets: [ca, home-password]
    volumes:
      - ./compose-site.toml:/etc/gridkeel/site.toml:ro
      - ./run/state:/var/lib/gridkeel

  drill:
    <<: *gridkeel
    profiles: [drill]
    command: [drill, /etc/gridkeel/site.toml]
    depends_on: [gateway]
    secrets: [ca, drill-password]

secrets:
  ca: { file: run/ca.crt }
  home-password: { file: run/users/home.password }
  drill-password: { file: run/users/bsp-drill.password }
