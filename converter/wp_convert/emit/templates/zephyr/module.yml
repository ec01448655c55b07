name: "net"
build:
  cmake: .
  kconfig: zephyr/Kconfig
