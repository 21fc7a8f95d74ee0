# What .ci/kernel-rig asserts, with the functions of init.sh. One bridge is plugged in at a time,
# so it is always /dev/i2c-0 or /dev/hidraw0.

CHIPS="bq769142 bq40z60 bq78350-r1 bq20z45 bq28z560"
# A unit with errors of its own, at a known current.
BENCH=seed=7,current=-2A
I2C=/dev/i2c-0
HID=/dev/hidraw0

current_of() {
    case $1 in
    bq769142) echo "CC2 Current" ;;
    bq28z560) echo AverageCurrent ;;
    *) echo Current ;;
    esac
}

# configure BUS CHIP: each check that must pass follows one that shows that it could fail.
configure() {
    local on="--bus $1 --chip $2" file=/settings/$2.toml
    local true_current="$(current_of "$2")=-2010mA..-1990mA"
    check "a new chip differs" 1 '' gaugectl $on verify "$file"
    check "apply" 0 '"changed": ?true' gaugectl $on --json apply "$file"
    check "verify" 0 '' gaugectl $on verify "$file"
    check "a new chip measures wrongly" 1 '' gaugectl $on expect "$true_current"
    check "calibrate" 0 '' gaugectl $on calibrate current --current=-2A
    check "it then measures rightly" 0 '' gaugectl $on expect "$true_current"
}

# every_chip NAME NODE BRIDGE BUS
every_chip() {
    for chip in $CHIPS; do
        group "$1 $chip" || continue
        plug "$2" "$3" "$chip,$BENCH"
        configure "$4" "$chip"
        unplug
    done
}

# bridge NAME NODE BRIDGE BUS TITLE [stretch]: the rest of what a user does with a bridge.
bridge() {
    group "$1" || return
    plug "$2" "$3" bq40z60 "$6"
    check "listed" 0 "$4:RIG$emulator +$5" gaugectl adapters
    check "opened by serial number" 0 bq40z60 gaugectl --bus "$4:RIG$emulator" info
    check "another serial number" 3 "choose --bus $4:RIG" gaugectl --bus "$4:OTHER" info
    check "an empty address" 3 '' gaugectl --bus "$4" --chip bq40z60 --address 0x0C info
    check "forbidden" 3 'permission denied.*udev' su user -c "/opt/gaugectl --bus $4 info"
    unplug
    # With its CRCs, this chip's block is longer than any bridge's report.
    plug "$2" "$3" bq769142
    check "a whole dump equals the simulator's" 0 '' sh -c "
        gaugectl --bus $4 --chip bq769142 dump -o /tmp/dump.toml &&
        gaugectl --bus sim:bq769142 verify /tmp/dump.toml"
    unplug
    check "unplugged" 3 "no $4 is attached" gaugectl --bus "$4" info
}

if group "no i2c-dev"; then
    check "opening names the module" 3 'modprobe i2c-dev' gaugectl --bus i2c:0 info
    check "so does the list" 0 'modprobe i2c-dev' gaugectl adapters
fi
modprobe -a i2c-dev vhci-hcd i2c-tiny-usb uhid hid-generic cuse

every_chip i2c-dev $I2C tiny-usb i2c:0

if group "i2c-dev"; then
    plug $I2C tiny-usb bq40z60
    ln -s $I2C /tmp/fixture
    check "listed" 0 'i2c:0 +i2c-tiny-usb' gaugectl adapters
    check "identified through a link" 0 bq40z60 gaugectl --bus i2c:/tmp/fixture info
    check "a missing bus" 3 'does not exist.*adapters' gaugectl --bus i2c:9 info
    check "another kind of device" 3 'not an I2C device' gaugectl --bus i2c:/dev/null info
    check "forbidden" 3 'permission denied.*udev' su user -c '/opt/gaugectl --bus i2c:0 info'
    check "no clock to set" 2 'leave out --speed' gaugectl --bus i2c:0 --speed 100k info
    check "an empty address" 3 '0x0C' gaugectl --bus i2c:0 --chip bq40z60 --address 0x0C info
    check "two processes take turns" 0 'one.*two' sh -c "
        gaugectl --bus i2c:0 set 'Device Name=one' >/dev/null & first=\$!
        gaugectl --bus i2c:/tmp/fixture set 'Manufacturer Name=two' >/dev/null && wait \$first &&
        gaugectl --bus i2c:0 get 'Device Name' && gaugectl --bus i2c:0 get 'Manufacturer Name'"
    check "a wait is announced, and Ctrl-C ends it" 3 'waiting for another process.*is busy' \
        flock /tmp/fixture timeout -s INT 6 gaugectl --bus i2c:0 info
    unplug
fi

if group "other clients bq40z60"; then
    plug $I2C tiny-usb "bq40z60,cells=3.7V/3.7V/3.7V,current=-2A"
    check "apply" 0 '' gaugectl --bus i2c:0 apply /settings/bq40z60.toml
    check "i2ctransfer reads the capacity in flash" 0 '^0x22 0x0a 0x48 0x54 0x0b' sh -c "
        /opt/i2ctransfer -y 0 w4@0x0b 0x44 2 0x0a 0x48 && /opt/i2ctransfer -y 0 w1@0x0b 0x44 r36"
    check "i2ctransfer writes another" 0 '' /opt/i2ctransfer -y 0 w6@0x0b 0x44 4 0x0a 0x48 0xb8 0x0b
    check "gaugectl reads that" 0 '3000 mAh' gaugectl --bus i2c:0 get 'Design Capacity mAh'
    check "gaugectl's readings" 0 '' gaugectl --bus i2c:0 expect Voltage=11100mV Current=-2000mA

    modprobe sbs-battery
    echo sbs-battery 0x0b >/sys/bus/i2c/devices/i2c-0/new_device
    battery=/sys/class/power_supply/sbs-0-000b
    check "sbs-battery's readings" 0 '^11100000 -2000000 $' cat $battery/voltage_now $battery/current_now
    check "sbs-battery reads the name that was applied" 0 '^rig $' cat $battery/model_name
    check "a bound driver is refused" 3 \
        'sbs-battery is bound.*echo 0-000b \| sudo tee /sys/bus/i2c/drivers/sbs-battery/unbind' \
        gaugectl --bus i2c:0 info
    echo 0-000b >/sys/bus/i2c/drivers/sbs-battery/unbind
    check "the cure works" 0 bq40z60 gaugectl --bus i2c:0 info
    unplug
fi

if group "other clients bq769142"; then
    plug $I2C tiny-usb bq769142,crc=off
    check "apply" 0 '' gaugectl --bus i2c:0 apply /settings/bq769142.toml
    # 4.25 V is 84 steps of 50.6 mV.
    check "i2ctransfer reads the threshold" 0 '^0x78 0x92 0x54' sh -c "
        /opt/i2ctransfer -y 0 w3@0x08 0x3e 0x78 0x92 && /opt/i2ctransfer -y 0 w1@0x08 0x3e r3"
    unplug
fi

for chip in bq769142 bq28z560; do
    group "smbus-only $chip" || continue
    plug $I2C smbus-only "$chip,$BENCH"
    configure i2c:0 $chip
    unplug
done

if group "smbus-only bq40z60"; then
    plug $I2C smbus-only bq40z60
    check "one with no block read is refused" 3 'cannot make an SMBus block.*another adapter' gaugectl --bus i2c:0 apply /settings/bq40z60.toml
    unplug
fi

for chip in bq40z60 bq78350-r1 bq20z45; do
    group "pc-smbus $chip" || continue
    plug $I2C pc-smbus "$chip,$BENCH"
    configure i2c:0 $chip
    check "i2cget reads the name that was applied" 0 '^0x72 0x69 0x67 $' /opt/i2cget -y 0 0x0b 0x21 sp
    unplug
done

# Until a bridge's own driver is loaded, the kernel offers only its raw reports.
every_chip ev2400 $HID ev2400 ev2400
bridge ev2400 $HID ev2400 ev2400 "TI EV2400" stretch
bridge ev2300 $HID ev2300 ev2400 "TI EV2300" stretch
if group "ev2300 bq78350-r1"; then
    plug $HID ev2300 "bq78350-r1,$BENCH"
    configure ev2400 bq78350-r1
    unplug
fi
every_chip mcp2221 $HID mcp2221 mcp2221
bridge mcp2221 $HID mcp2221 mcp2221 "Microchip MCP2221A" stretch

# The CP2112 keeps its raw reports beside the kernel's bus; the MCP2221 loses them.
modprobe -a hid-cp2112 hid-mcp2221
every_chip cp2112 $I2C cp2112 cp2112
bridge cp2112 $I2C cp2112 cp2112 "Silicon Labs CP2112" stretch
every_chip hid-cp2112 $I2C cp2112 i2c:0
every_chip hid-mcp2221 $I2C mcp2221 i2c:0
bridge hid-mcp2221 $I2C mcp2221 mcp2221 "Microchip MCP2221A, through the kernel's i2c:0"

if group "hid-cp2112"; then
    plug $I2C cp2112 bq40z60
    check "the clock is set through raw reports" 0 bq40z60 gaugectl --bus cp2112 --speed 50k info
    modprobe sbs-battery
    echo sbs-battery 0x0b >/sys/bus/i2c/devices/i2c-0/new_device
    check "raw reports respect a bound driver" 3 'sbs-battery is bound' gaugectl --bus cp2112 info
    unplug
fi

if group "hid-mcp2221"; then
    plug $I2C mcp2221 bq40z60
    check "no clock to set" 2 'modprobe -r hid_mcp2221' gaugectl --bus mcp2221 --speed 100k info
    unplug
fi

for crc in on off; do
    group "spi crc=$crc" || continue
    plug /dev/spidev0.0 spidev "bq769142,wire=spi,crc=$crc,$BENCH"
    configure spi:/dev/spidev0.0 bq769142
    unplug
done
