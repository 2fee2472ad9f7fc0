//! Bit flags for the *parts* that a run can have, such as a transmitter, a sweep or a real radio. Each key
//! lists the parts that read it, and each command lists the parts that it runs, which shows whether a key has
//! any effect.

/// A set of the parts of a run, as bit flags.
pub type Parts = u32;

/// The run generates or reads samples, and so uses the symbol rate and the pulse.
pub const WAVEFORM: Parts = 1;
/// The run builds data frames.
pub const FRAMING: Parts = 1 << 1;
/// The run searches for and decodes data frames.
pub const DETECTION: Parts = 1 << 2;
/// The run measures the beacon through each tap.
pub const SWEEP: Parts = 1 << 3;
/// The run picks taps with a selection rule.
pub const CHOICE: Parts = 1 << 4;
/// The run uses the taps that the user lists.
pub const TAPS: Parts = 1 << 5;
/// The run includes the base station of the two-way link.
pub const STATION: Parts = 1 << 6;
/// The run emulates the downlink, which carries frames to the UE.
pub const DOWNLINK: Parts = 1 << 7;
/// The run emulates the uplink, which carries the beacon to the base station.
pub const UPLINK: Parts = 1 << 8;
pub const EMULATOR: Parts = DOWNLINK | UPLINK;
/// The run emulates the channel between the two ends of the two-way link.
pub const TWO_WAY_AIR: Parts = 1 << 9;
/// The run transmits with a real radio. `DEVICE_RX` is for receiving with one.
pub const DEVICE_TX: Parts = 1 << 10;
pub const DEVICE_RX: Parts = 1 << 11;
pub const DEVICE: Parts = DEVICE_TX | DEVICE_RX;
/// The run drives a real switch.
pub const SWITCH: Parts = 1 << 12;
/// The run decodes a recording.
pub const REPLAY: Parts = 1 << 13;
/// The run scales a sounding on radios to the emulator's power and noise figure.
pub const SCALE: Parts = 1 << 14;
/// The run ranks tap sets by how well the receiver can tell their taps apart.
pub const SEPARATION: Parts = 1 << 15;
/// The run evaluates the closed forms of `theory`.
pub const THEORY: Parts = 1 << 16;
/// The taps of the test pattern can follow an emulated UE.
pub const TRACKING: Parts = 1 << 17;
/// The frame format is planned from the taps' delays.
pub const DELAYS: Parts = 1 << 18;
/// The run includes the UE of the two-way link.
pub const TERMINAL: Parts = 1 << 20;
/// The run carries packets at either end. The next flag is for a run whose UE sends packets.
pub const PACKETS: Parts = 1 << 21;
pub const PACKET_UPLINK: Parts = 1 << 22;

/// The parts of a run that depend on the number of taps on the waveguide.
pub const LAYOUT: Parts = SWEEP | TERMINAL | THEORY;

/// The parts of an emulated one-way link.
pub const EMULATED_LINK: Parts = WAVEFORM | FRAMING | DETECTION | SWEEP | CHOICE | EMULATOR;
pub const RADIO_LINK: Parts = WAVEFORM | FRAMING | DETECTION | SWEEP | CHOICE | DEVICE | SWITCH;

/// Describes in words the kinds of run that have one of these `parts`, for a "has no effect" warning.
pub fn describe(parts: Parts) -> String {
    let names = [
        (FRAMING, "the sender of data frames"),
        (DETECTION, "the receiver of data frames"),
        (SWEEP, "a sweep"),
        (CHOICE, "a run that chooses taps"),
        (STATION, "the base station of the two-way link"),
        (TRACKING, "a test pattern that follows an emulated UE"),
        (TERMINAL, "the UE of the two-way link"),
        (PACKETS, "a link that carries packets"),
        (PACKET_UPLINK, "a UE that sends packets"),
        (EMULATOR, "the emulator"),
        (DOWNLINK, "the emulated downlink"),
        (UPLINK, "the emulated beacon"),
        (TWO_WAY_AIR, "the emulated two-way link"),
        (DEVICE, "a real radio"),
        (DEVICE_TX, "a real radio that sends"),
        (DEVICE_RX, "a real radio that receives"),
        (SWITCH, "a real switch"),
        (REPLAY, "a recording"),
    ];
    let (mut left, mut named) = (parts, Vec::new());
    for (part, name) in names {
        if left & part == part {
            left &= !part;
            named.push(name);
        }
    }
    named.join(", or ")
}
