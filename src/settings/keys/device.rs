//! The keys of a real radio and a real switch. A build without SoapySDR accepts them without parsing them.

#[cfg(feature = "soapy")]
use padsm_hardware::switch::{SwitchControl, Trigger};

use super::prelude::*;

/// A placeholder for builds without SoapySDR, which have no switch types and cannot drive a switch.
#[cfg(not(feature = "soapy"))]
type SwitchControl = ();
#[cfg(not(feature = "soapy"))]
type Trigger = ();
#[cfg(not(feature = "soapy"))]
const CONTROLS: Choice<SwitchControl> = Choice(&[("none", ())]);
#[cfg(not(feature = "soapy"))]
const TRIGGERS: Choice<Trigger> = Choice(&[]);
#[cfg(feature = "soapy")]
const CONTROLS: Choice<SwitchControl> = Choice(&SwitchControl::NAMES);
#[cfg(feature = "soapy")]
const TRIGGERS: Choice<Trigger> =
    Choice(&[("tx-active", Trigger::TxActive), ("detector", Trigger::Detector)]);

const NAME: Custom<String> = Custom(lists::name, "a name");
const GAIN: Number = Number(DB, -200.0, 200.0);
const CLOCK: Or<Number> = Or("auto", Number(HERTZ, 1e3, 1e10));
const STREAM_ARGS: Or<Custom<String>> = Or("none", Custom(lists::driver_arguments, "`key=value,key=value`"));

const DRIVEN: &[Condition] = &[Condition(
    |flowgraph| !flowgraph.builder.is("switch.control", "none"),
    "no switch is driven; add --switch",
)];
const SEQUENCER: &[Condition] = &[Condition(
    |flowgraph| flowgraph.builder.is("switch.control", "sequencer"),
    "it is for --switch sequencer",
)];

keys! {
    /// Tune the radio to this frequency, such as 2.45G. If it is set, it is also the default of `channel.air_frequency`.
    DEVICE_FREQUENCY: f64 = key("device.frequency", "2.45 GHz", &Number(HERTZ, 1e3, 1e12), DEVICE).flag("freq", "HZ", RADIO);
    /// The radio's gain, on the driver's own scale. The default is the lowest gain for sending, and the
    /// middle of the range for receiving. This key is the transmit gain: in `rx`, `sweep` and `probe`,
    /// `--gain` sets `device.rx_gain`.
    DEVICE_TX_GAIN: Option<f64> = key("device.tx_gain", "lowest", &Or("lowest", GAIN), DEVICE_TX)
        .flag("gain", "DB", RADIO).aliases(&["gain"]);
    /// The receive gain, on the driver's own scale. AGC is turned off.
    DEVICE_RX_GAIN: Option<f64> = key("device.rx_gain", "middle", &Or("middle", GAIN), DEVICE_RX);
    /// The bandwidth of the analogue filter.
    DEVICE_BANDWIDTH: Option<f64> = key("device.bandwidth", "auto", &CLOCK, DEVICE);
    /// Moves the local oscillator this far from the carrier, on radios with a digital mixer.
    DEVICE_LO_OFFSET: f64 = key("device.lo_offset", "off", &OffIsZero(Number(HERTZ, -1e9, 1e9)), DEVICE);
    /// The transmit port, by a name that `padsm probe` lists.
    DEVICE_TX_ANTENNA: Option<String> = key("device.tx_antenna", "auto", &Or("auto", NAME), DEVICE_TX);
    /// The receive port, by a name that `padsm probe` lists.
    DEVICE_RX_ANTENNA: Option<String> = key("device.rx_antenna", "auto", &Or("auto", NAME), DEVICE_RX);
    /// The radio's channel that feeds the waveguide.
    DEVICE_TX_CHANNEL: usize = key("device.tx_channel", "0", &Count(PLAIN, 0, 63), DEVICE_TX | SWITCH);
    /// The radio's channel for each receive antenna.
    DEVICE_RX_CHANNELS: Option<Vec<usize>> =
        key("device.rx_channels", "auto", &Or("auto", Custom(lists::channels, "a list of channels")), DEVICE_RX);
    /// The radio's reference clock, such as `external`.
    DEVICE_CLOCK_SOURCE: Option<String> = key("device.clock_source", "auto", &Or("auto", NAME), DEVICE);
    /// The radio's master clock. On a B2xx, `auto` pins it to the sample rate times a power of two.
    DEVICE_MASTER_CLOCK: Option<f64> = key("device.master_clock", "auto", &CLOCK, DEVICE);
    /// Arguments for the driver's transmit stream.
    DEVICE_TX_STREAM_ARGS: Option<String> = key("device.tx_stream_args", "none", &STREAM_ARGS, DEVICE_TX);
    /// Arguments for the driver's receive stream.
    DEVICE_RX_STREAM_ARGS: Option<String> = key("device.rx_stream_args", "none", &STREAM_ARGS, DEVICE_RX);
    /// How far ahead of the radio's clock a timed burst is scheduled.
    DEVICE_LEAD: f64 = key("device.lead", "100 ms", &Number(SECONDS, 1e-3, 2.0), DEVICE_TX | SWITCH);
    /// Silence at the start of each burst, while a USRP's amplifier and mixers turn on.
    DEVICE_LEAD_IN: f64 = key("device.lead_in", "off", &OffIsZero(Number(SECONDS, 0.0, 0.01)), DEVICE_TX | SWITCH);

    /// How the tap codes reach the switch.
    SWITCH_CONTROL: SwitchControl = key("switch.control", "none", &CONTROLS, SWITCH).flag("switch", "HOW", WIRING);
    /// How far ahead of the samples the tap codes are sent. With `auto`, the commands `link`, `curve` and
    /// `bs` measure it as they start, and other commands use 0. `padsm calibrate` prints the measured value.
    SWITCH_ADVANCE: Option<f64> = key("switch.advance", "auto", &Or("auto", OffIsZero(Number(SLOTS, -1000.0, 1000.0))), SWITCH)
        .first_default("0 slot").when(DRIVEN);
    /// The pin of each control line: on the GPIO header, on the sequencer, or among the eight in-band bits.
    SWITCH_PINS: Vec<usize> = key("switch.pins", "0:1:7", &Custom(lists::pins, "a list of pins"), SWITCH);
    /// The logic level that selects a tap. With in-band switching an underflow zeroes the lines, so keep them
    /// active high and use the tap decoder's `ACTIVE_LOW` instead.
    SWITCH_POLARITY: bool =
        key("switch.polarity", "active-high", &Choice(&[("active-high", false), ("active-low", true)]), SWITCH).when(DRIVEN);
    /// With `binary`, line `k` carries bit `k` of the tap code. With `one-hot`, line `k` selects tap `k`.
    SWITCH_ADDRESSING: bool =
        key("switch.addressing", "binary", &Choice(&[("binary", false), ("one-hot", true)]), SWITCH).when(DRIVEN);
    /// The control lines' levels for each tap, for [a wiring that is neither binary nor
    /// one-hot](hardware.md#any-wiring).
    SWITCH_TABLE: Option<Vec<String>> = key("switch.table", "off", &Or("off", Custom(lists::words, "a list of levels")), SWITCH);
    /// The GPIO bank. `auto` is a USRP's front panel, or else the first bank.
    SWITCH_GPIO_BANK: Option<String> = key("switch.gpio_bank", "auto", &Or("auto", NAME), SWITCH);
    /// Whether GPIO pins are [checked](hardware.md#gpio-pins) before use.
    SWITCH_READBACK: bool = key("switch.readback", "true", &BOOLEAN, SWITCH);
    /// The sequencer's serial port, such as /dev/ttyUSB1.
    SWITCH_PORT: Option<String> = key("switch.port", "none", &Or("none", NAME), SWITCH)
        .when(SEQUENCER).flag("port", "PATH", WIRING);
    /// The signal that triggers the sequencer. `auto` is `tx-active` on a USRP, and `detector` on other
    /// radios.
    SWITCH_TRIGGER: Option<Trigger> = key("switch.trigger", "auto", &Or("auto", TRIGGERS), SWITCH).when(SEQUENCER);
    /// The GPIO pin that is high while the radio transmits, as the sequencer's trigger.
    SWITCH_TRIGGER_PIN: usize = key("switch.trigger_pin", "0", &Count(PLAIN, 0, 31), SWITCH).when(SEQUENCER);
    /// How much faster the sequencer's clock runs than the radio's.
    SWITCH_SEQUENCER_CLOCK: f64 =
        key("switch.sequencer_clock", "0 ppm", &OffIsZero(Number(PPM, -1000.0, 1000.0)), SWITCH).when(SEQUENCER);
}
