//! The parameters of each radio model that the virtual radio imitates. The rates of GPIO writes are
//! estimates.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Model {
    B210,
    /// An X310, an N310 or an X410, whose FPGAs have the same radio block.
    Rfnoc,
    Pluto,
}

/// Number of buffers that a Pluto's kernel has for each direction.
pub const KERNEL_BUFFERS: usize = 4;

pub struct Profile {
    pub model: Model,
    pub name: &'static str,
    pub channels: usize,
    /// The frequency range that the driver claims, and the range that the radio tunes to.
    pub frequency: [f64; 2],
    pub reach: [f64; 2],
    pub sample_rate: [f64; 2],
    pub master_clock: f64,
    /// This field and the next three have a value for TX and one for RX.
    pub highest_gain: [f64; 2],
    pub antennas: [&'static [&'static str]; 2],
    pub full_scale: [f64; 2],
    pub mtu: [usize; 2],
    pub gain_step: f64,
    /// The buffer sizes in samples: how many are queued before a write blocks, and before a USRP's receiver
    /// overflows.
    pub buffer: [usize; 2],
    /// The nanoseconds for which an overflow stops the receiver.
    pub overflow_time: i64,
    /// Number of samples at the end of each burst that are lost in the radio's interpolation filters.
    pub lost_tail: usize,
    /// The error of the radio's oscillator relative to the other radio's, in ppm.
    pub ppm: f64,
    pub gpio_banks: &'static [&'static str],
    pub gpio_pins: u32,
    /// Whether the GPIO registers drive the pins by default. On an X410 they need a UHD call that SoapyUHD
    /// lacks.
    pub gpio_is_routed: bool,
    /// The depth of the command queue, and the nanoseconds that each command takes to reach the radio.
    pub queue: usize,
    pub command_time: i64,
}

const B210: Profile = Profile {
    model: Model::B210,
    name: "B210",
    channels: 2,
    frequency: [70e6, 6e9],
    reach: [70e6, 6e9],
    sample_rate: [220e3 / 512.0, 61.44e6],
    master_clock: 16e6,
    highest_gain: [89.75, 76.0],
    antennas: [&["TX/RX"], &["RX2", "TX/RX"]],
    full_scale: [32768.0; 2],
    mtu: [2040; 2],
    gain_step: 0.25,
    buffer: [32_640; 2],
    overflow_time: 0,
    lost_tail: 17,
    ppm: 2.0,
    gpio_banks: &["FP0", "RXA", "TXA"],
    gpio_pins: 8,
    gpio_is_routed: true,
    queue: 3,
    command_time: 125_000,
};

const X310: Profile = Profile {
    model: Model::Rfnoc,
    name: "X310",
    frequency: [10e6, 6e9],
    reach: [10e6, 6e9],
    sample_rate: [200e6 / 1024.0, 200e6],
    master_clock: 200e6,
    highest_gain: [31.5; 2],
    mtu: [1996; 2],
    gain_step: 0.5,
    // On 1 GbE, the receiving socket holds 156 ms at 4 MS/s.
    buffer: [131_072, 624_000],
    overflow_time: 50_000_000,
    lost_tail: 20,
    ppm: 2.5,
    gpio_banks: &["FP0A", "FP0B"],
    gpio_pins: 12,
    queue: 100,
    command_time: 25_000,
    ..B210
};

/// An X310 with the FPGA image of `hw/x310`, which has the in-band core and no interpolator.
pub const X310_IN_BAND: Profile = Profile { sample_rate: [200e6; 2], lost_tail: 0, ..X310 };

/// The N310 and the X410 have their own names, clocks and GPIO, and otherwise use the X310's parameters.
const N310: Profile =
    Profile { name: "n310", sample_rate: [125e6 / 1024.0, 125e6], master_clock: 125e6, ..X310 };
const X410: Profile = Profile {
    name: "x410",
    sample_rate: [245.76e6 / 1024.0, 245.76e6],
    master_clock: 245.76e6,
    gpio_banks: &["GPIOA", "GPIOB"],
    gpio_is_routed: false,
    ..X310
};

const PLUTO: Profile = Profile {
    model: Model::Pluto,
    name: "ADALM-PLUTO",
    channels: 1,
    frequency: [70e6, 6e9],
    reach: [325e6, 3.8e9],
    sample_rate: [25e6 / 384.0, 61.44e6],
    master_clock: 0.0,
    highest_gain: [89.0, 73.0],
    antennas: [&["A"], &["A_BALANCED"]],
    full_scale: [32768.0, 2048.0],
    mtu: [4096; 2],
    gain_step: 1.0,
    buffer: [KERNEL_BUFFERS * 4096, 0],
    overflow_time: 0,
    lost_tail: 0,
    ppm: 8.0,
    gpio_banks: &[],
    gpio_pins: 0,
    gpio_is_routed: false,
    queue: 0,
    command_time: 0,
};

pub const PROFILES: [(&str, &Profile); 5] =
    [("b210", &B210), ("x310", &X310), ("n310", &N310), ("x410", &X410), ("pluto", &PLUTO)];

impl Profile {
    pub fn is_usrp(&self) -> bool {
        self.model != Model::Pluto
    }

    /// Returns `gain` in dB relative to the middle of its range. The emulated signal levels apply at that
    /// middle gain.
    pub fn excess(&self, direction: usize, gain: f64) -> f64 {
        gain - self.highest_gain[direction] / 2.0
    }
}
