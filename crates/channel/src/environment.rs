//! The paper's three environments (office, factory, street canyon), and the parameters of its channel model.

use super::Echoes;
use padsm_phy::waveform::MAX_TAPS;

pub const LIGHT_SPEED: f64 = 299_792_458.0;

/// A room or street with a waveguide along its middle. Lengths are in metres.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Environment {
    /// The waveguide runs the whole length, from its feed at x = 0.
    pub length: f64,
    pub width: f64,
    /// The height of the waveguide.
    pub height: f64,
    /// The centre of the UE's array.
    pub ue: [f64; 3],
    /// The x and y of the UE's default position. Each seed's random channel is drawn at this point, and
    /// varies continuously as the UE moves away from it.
    pub origin: [f64; 2],
    pub taps: usize,
    /// Each tap's distance from the feed, in ascending order. `None` spaces the taps evenly from end to end.
    pub positions: Option<[f64; MAX_TAPS]>,
    /// The distance at which the line-of-sight probability reaches zero.
    pub los_range: f64,
    /// The path-loss exponents with and without a line of sight.
    pub exponent: [f64; 2],
    /// The standard deviations of shadowing in dB, with and without a line of sight.
    pub shadowing_db: [f64; 2],
    pub guide_loss_db_per_m: f64,
    /// The waveguide's effective refractive index.
    pub guide_index: f64,
}

impl Environment {
    pub const OFFICE: Self = Self {
        length: 15.0,
        width: 6.0,
        height: 2.8,
        ue: [7.0, 3.0, 1.5],
        origin: [7.0, 3.0],
        taps: 16,
        positions: None,
        los_range: 20.0,
        exponent: [1.32, 3.07],
        shadowing_db: [2.66, 9.03],
        guide_loss_db_per_m: 0.01,
        guide_index: 1.4,
    };
    pub const FACTORY: Self = Self {
        length: 36.0,
        width: 22.0,
        height: 10.0,
        ue: [18.0, 10.0, 1.5],
        origin: [18.0, 10.0],
        los_range: 100.0,
        exponent: [1.75, 2.11],
        shadowing_db: [3.10, 3.29],
        ..Self::OFFICE
    };
    pub const CANYON: Self = Self {
        length: 200.0,
        width: 40.0,
        height: 12.0,
        ue: [120.0, 18.0, 1.5],
        origin: [120.0, 18.0],
        taps: 100,
        los_range: 200.0,
        exponent: [1.85, 2.59],
        shadowing_db: [4.05, 8.78],
        ..Self::OFFICE
    };

    /// The distance along the waveguide from the feed to a tap.
    pub fn tap_x(&self, tap: usize) -> f64 {
        match &self.positions {
            Some(positions) => positions[tap],
            None => tap as f64 * self.length / (self.taps - 1).max(1) as f64,
        }
    }

    /// Returns this environment with the UE moved to `x` metres along the waveguide.
    pub fn with_ue_at(&self, x: f64) -> Self {
        Self { ue: [x, self.ue[1], self.ue[2]], ..*self }
    }

    pub fn delay(&self, tap: usize) -> Delay {
        Delay {
            guide: self.guide_index * self.tap_x(tap) / LIGHT_SPEED,
            air: self.distance(tap, 0.0) / LIGHT_SPEED,
        }
    }

    /// Returns the distance through the air from `tap` to a point `shift` metres along x from the centre of
    /// the UE's array.
    pub fn distance(&self, tap: usize, shift: f64) -> f64 {
        let [x, y, z] = self.ue;
        (x + shift - self.tap_x(tap)).hypot(y - self.width / 2.0).hypot(z - self.height)
    }
}

/// A tap's propagation delays in seconds: through the waveguide, and through the air.
#[derive(Clone, Copy, Default)]
pub struct Delay {
    pub guide: f64,
    pub air: f64,
}

impl Delay {
    pub fn total(self) -> f64 {
        self.guide + self.air
    }
}

/// Whether the UE's antennas share their blockage and shadowing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shadowing {
    /// All antennas share one value per tap, which is realistic for antennas half a wavelength apart.
    Shared,
    /// Each tap and antenna has an independent value, as in the paper.
    Independent,
    /// No shadowing. All antennas still share each tap's blockage.
    Off,
}

/// An environment, and which terms of the model apply in it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Propagation {
    pub environment: Environment,
    /// The frequency on the air, in Hz.
    pub frequency: f64,
    pub path_loss: bool,
    pub shadowing: Shadowing,
    pub blockage: bool,
    /// The decorrelation distance of shadowing and blockage, in metres. At twice this distance they are
    /// independent.
    pub decorrelation: f64,
    pub scatter: bool,
    /// The delays of the scattered rays. With `None` they arrive together with the direct ray, as in the
    /// paper's model.
    pub echoes: Option<Echoes>,
    /// The UE's speed along x in m/s. It sets the Doppler spread, and with `channel.moving` also moves the
    /// UE.
    pub speed: f64,
}

impl Propagation {
    /// Returns the paper's model with all its terms on, at 16.95 GHz and with the UE at rest.
    pub fn new(environment: Environment) -> Self {
        Self {
            environment,
            frequency: 16.95e9,
            path_loss: true,
            shadowing: Shadowing::Shared,
            blockage: true,
            decorrelation: 10.0,
            scatter: true,
            echoes: None,
            speed: 0.0,
        }
    }

    pub fn wavelength(&self) -> f64 {
        LIGHT_SPEED / self.frequency
    }

    /// The mean delay of a link's echoes in seconds, given the amplitudes of its direct ray and its scatter.
    pub fn echo_delay(&self, direct: f32, scatter: f32) -> f64 {
        self.echoes.map_or(0.0, |echoes| echoes.mean_delay(direct, scatter))
    }

    /// The longest time by which an echo can follow its direct ray, in seconds.
    pub fn longest_echo(&self) -> f64 {
        self.echoes.map_or(0.0, Echoes::longest)
    }

    /// The position along the waveguide of a moving UE after `time` seconds. The UE turns round at each end.
    pub fn position(&self, time: f64) -> f64 {
        let Environment { length, ue, .. } = self.environment;
        length - ((ue[0] + self.speed * time).rem_euclid(2.0 * length) - length).abs()
    }

    /// The largest Doppler shift, in Hz, signed like the speed.
    pub fn doppler(&self) -> f64 {
        self.speed / self.wavelength()
    }
}
