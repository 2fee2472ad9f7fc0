//! The keys of `[geometry]`. `auto` takes the value of the named environment.

use padsm_phy::selection::Rule;
use padsm_phy::waveform::MAX_TAPS;

use super::emulator::MODELLED;
use super::prelude::*;

const EXPONENT: Or<Number> = Or("auto", Number(PLAIN, 0.0, 6.0));
const DEVIATION: Or<Number> = Or("auto", Number(DB, 0.0, 20.0));

/// The condition for position keys: with a measured channel, only the rule `nearest` uses the positions of
/// the taps and the UE.
const PLACED: &[Condition] =
    &[Condition(|flowgraph| flowgraph.measured.is_none() || flowgraph.rule == Rule::Nearest, MODELLED.1)];
/// The condition for waveguide keys. They also matter with a measured channel if `selection.delay_window` is
/// set, because it computes the taps' delays from the waveguide.
const GUIDE: &[Condition] = &[Condition(
    |flowgraph| PLACED[0].0(flowgraph) || !flowgraph.builder.is("selection.delay_window", "off"),
    MODELLED.1,
)];

keys! {
    /// The length of the area and of the waveguide.
    GEOMETRY_LENGTH: Option<f64> =
        key("geometry.length", "auto", &Or("auto", Number(METRES, 0.01, 1e4)), EMULATOR | DELAYS | CHOICE).when(GUIDE);
    /// The width of the area. The waveguide runs along the middle.
    GEOMETRY_WIDTH: Option<f64> = key("geometry.width", "auto", &Or("auto", Number(METRES, 0.0, 1e4)), EMULATOR | DELAYS).when(PLACED);
    /// The height of the waveguide.
    GEOMETRY_HEIGHT: Option<f64> = key("geometry.height", "auto", &Or("auto", Number(METRES, 0.0, 1e3)), EMULATOR | DELAYS).when(PLACED);
    /// The UE's position.
    GEOMETRY_UE: Option<[f64; 3]> =
        key("geometry.ue", "auto", &Or("auto", Custom(lists::point, "`[x, y, z]` in metres")), EMULATOR | DELAYS | CHOICE).when(PLACED);
    /// The positions of up to 16 users, instead of `geometry.ue`. The two-way link serves them all, and every
    /// other run uses only the first. A `geometry.ue` from `--set` moves the first user.
    GEOMETRY_USERS: Option<Vec<[f64; 3]>> =
        key("geometry.users", "off", &Or("off", Custom(lists::users, "a list of `[x, y, z]` in metres")), EMULATOR | CHOICE).when(PLACED);
    /// The number of taps on the waveguide.
    GEOMETRY_TAPS: Option<usize> =
        key("geometry.taps", "auto", &Or("auto", Count(PLAIN, 1, MAX_TAPS)), EMULATOR | DELAYS | LAYOUT).when(&[MODELLED]);
    /// Each tap's distance from the feed, in ascending order. The list also gives `geometry.taps`. `even` spaces
    /// the taps from end to end.
    GEOMETRY_POSITIONS: Option<Vec<f64>> =
        key("geometry.positions", "even", &Or("even", Custom(lists::positions, "a list in metres")), EMULATOR | DELAYS | LAYOUT).when(GUIDE);
    /// The distance at which the chance of a line of sight reaches 0.
    GEOMETRY_LOS_RANGE: Option<f64> =
        key("geometry.los_range", "auto", &Or("auto", Number(METRES, 0.01, 1e6)), EMULATOR).when(&[MODELLED]);
    /// The path-loss exponent with a line of sight.
    GEOMETRY_EXPONENT_LOS: Option<f64> = key("geometry.exponent_los", "auto", &EXPONENT, EMULATOR).when(&[MODELLED]);
    /// The path-loss exponent without a line of sight.
    GEOMETRY_EXPONENT_NLOS: Option<f64> = key("geometry.exponent_nlos", "auto", &EXPONENT, EMULATOR).when(&[MODELLED]);
    /// The standard deviation of the shadowing with a line of sight.
    GEOMETRY_SHADOWING_LOS: Option<f64> = key("geometry.shadowing_los", "auto", &DEVIATION, EMULATOR).when(&[MODELLED]);
    /// The standard deviation of the shadowing without a line of sight.
    GEOMETRY_SHADOWING_NLOS: Option<f64> = key("geometry.shadowing_nlos", "auto", &DEVIATION, EMULATOR).when(&[MODELLED]);
    /// The waveguide's attenuation.
    GEOMETRY_GUIDE_LOSS: Option<f64> =
        key("geometry.guide_loss", "auto", &Or("auto", Number(DB_PER_METRE, 0.0, 100.0)), EMULATOR).when(&[MODELLED]);
    /// The waveguide's effective refractive index.
    GEOMETRY_GUIDE_INDEX: Option<f64> =
        key("geometry.guide_index", "auto", &Or("auto", Number(PLAIN, 1.0, 10.0)), EMULATOR | DELAYS | STATION).when(GUIDE);
}
