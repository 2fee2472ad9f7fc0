//! Checks the fitted paths of all links against their files.

use padsm_common::error::{Result, require};
use padsm_common::math::to_db;

use super::Link;
use crate::measurement::Ray;
use crate::text::{counted, si};

/// The largest fraction of a link's power that may remain in the fit's residual: -12 dB.
const UNEXPLAINED: f64 = 0.063;
/// A residual below this fraction of the strongest link's power (-25 dB) is always accepted.
const NEGLIGIBLE: f64 = 0.003;
/// A file whose frequency span is below this, in Hz, is narrower than the default link's signal and gets a
/// warning.
const NARROW: f64 = 4e6;
/// A fitted delay whose standard deviation exceeds this, in seconds, is uncertain and may be snapped to
/// another link's delay.
const UNCERTAIN_DELAY: f64 = 2e-9;

/// Fails if any link's fitted paths do not reproduce its file. Warns of glitches, noise-only files, wide
/// steps and narrow spans.
pub fn fits(links: &[&Link], carrier: f64) -> Result<()> {
    let strongest = links.iter().map(|(_, link)| link.fit.power).fold(0.0, f64::max);
    for (path, link) in links {
        let fit = &link.fit;
        require!(
            fit.unexplained <= (UNEXPLAINED * fit.power).max(NEGLIGIBLE * strongest),
            "{}: the fitted paths miss the file by {:.0} dB (residual over measured power), so it holds \
             noise or echoes that steps of {} cannot resolve; sweep with more points or more averaging, or \
             fit a narrower band with --bandwidth",
            path.display(),
            to_db(fit.unexplained / fit.power),
            si(fit.step, "Hz")
        );
    }
    for (path, link) in links {
        if let Some(offset) = link.fit.glitches.first() {
            let (count, first) = (counted(link.fit.glitches.len(), "point"), (carrier + offset) / 1e6);
            log::warn!(
                "{path:?}: left out a glitch of {count}, from {first:.3} MHz, as outliers from the fitted \
                 response"
            );
        }
        if link.fit.rays.is_empty() && link.fit.power > 0.0 {
            log::warn!(
                "{path:?} holds only noise, so its tap stays silent at that antenna; check the tap's connection, or \
                 measure with more averaging"
            );
        }
    }
    if let Some((path, link)) = links.iter().find(|(_, link)| link.is_delay_assumed) {
        let (step, period) = (si(link.fit.step, "Hz"), si(1.0 / link.fit.step, "s"));
        log::warn!(
            "{path:?} has steps of {step}: the gain and phase at the carrier are as measured, but delays are known \
             only modulo {period}; sweep with more points for a wideband link"
        );
    } else if let Some((path, link)) =
        links.iter().find(|(_, link)| link.span < NARROW && link.fit.step < NARROW)
    {
        let span = if link.span > 0.0 { si(link.span, "Hz") } else { "one frequency".into() };
        log::warn!(
            "{path:?} covers only {span}, so the imported channel is valid only for a narrowband link"
        );
    }
    Ok(())
}

/// Returns the fitted paths by tap and antenna. Over a narrow span, noise would give each link a different
/// delay. So an uncertain delay within three standard deviations of the strongest link's is set equal to it,
/// and the strongest link's is likewise set to 0.
pub fn rays(links: &[Vec<Link>]) -> Vec<Vec<Vec<Ray>>> {
    let settled = |(_, link): &Link, likely: f64| {
        let (mut rays, error) = (link.fit.rays.clone(), link.fit.delay_error);
        if let [ray] = &mut rays[..]
            && error > UNCERTAIN_DELAY
            && (ray.delay - likely).abs() < 3.0 * error
        {
            ray.delay = likely;
        }
        rays
    };
    let strongest = links.iter().flatten().max_by(|a, b| a.1.fit.power.total_cmp(&b.1.fit.power));
    let common = strongest.and_then(|link| Ray::strongest(&settled(link, 0.0))).map_or(0.0, |ray| ray.delay);
    links.iter().map(|antennas| antennas.iter().map(|link| settled(link, common)).collect()).collect()
}
