//! Spatially consistent shadowing and blockage: both are functions of the UE's position, so nearby users see
//! similar values.
//!
//! Each tap has two Gaussian random fields over the floor: one decides its line of sight, and the other is
//! its shadowing. A field is interpolated between independent grid points (*knots*) that are `decorrelation`
//! metres apart, with weights that keep its variance at 1. It is then conditioned on the tap's own draw at
//! the environment's origin, which leaves its statistics unchanged. So the channel at the default position
//! does not depend on `decorrelation`.

use std::f64::consts::{FRAC_PI_2, SQRT_2};

use super::{Geometry, Propagation, Shadowing, Stream};
use padsm_common::math::{deviations, gaussian, q_function, random};

/// The four grid points (knots) around a position, each with its `[column, row]` and its interpolation
/// weight.
type Knots = [([i64; 2], f64); 4];

/// The blockage and shadowing random fields of one tap and one antenna.
pub struct Field {
    seed: u64,
    /// `[tap, antenna]`, which selects the random stream. The antenna is 0 if all antennas share their
    /// fields.
    link: [u64; 2],
    origin: [f64; 2],
    decorrelation: f64,
    /// The blockage and shadowing values drawn at the origin, and the correction that makes each interpolated
    /// field match them there.
    at_origin: (f64, f64),
    corrections: [f64; 2],
}

impl Field {
    pub fn new(propagation: &Propagation, tap: usize, antenna: usize, seed: u64) -> Self {
        let own = if propagation.shadowing == Shadowing::Independent { antenna } else { 0 };
        let mut draws = random(seed, &[Stream::LargeScale as u64, tap as u64]);
        let (chance, deviate) = (0..=own).fold((0.0, 0.0), |_, _| Geometry::numbers(&mut draws));
        let mut field = Self {
            seed,
            link: [tap as u64, own as u64],
            origin: propagation.environment.origin,
            decorrelation: propagation.decorrelation,
            at_origin: (chance, deviate),
            corrections: [0.0; 2],
        };
        let [sight, shadowing] = field.interpolate(&field.knots(field.origin));
        field.corrections = [deviations(chance.max(f64::EPSILON)) - sight, deviate - shadowing];
        field
    }

    fn knots(&self, [x, y]: [f64; 2]) -> Knots {
        // Offset each tap's grid along the waveguide by an irrational fraction, so that the taps' grid points
        // do not coincide.
        let along = x / self.decorrelation + (self.link[0] as f64 * SQRT_2).fract();
        let [columns, rows] = [along, (y - self.origin[1]) / self.decorrelation].map(|place| {
            let (sin, cos) = ((place - place.floor()) * FRAC_PI_2).sin_cos();
            [(place.floor() as i64, cos), (place.floor() as i64 + 1, sin)]
        });
        std::array::from_fn(|k| ([columns[k % 2].0, rows[k / 2].0], columns[k % 2].1 * rows[k / 2].1))
    }

    /// Interpolates the blockage and shadowing fields between `knots`, before they are conditioned on the
    /// draw at the origin.
    fn interpolate(&self, knots: &Knots) -> [f64; 2] {
        [0, 1].map(|field| {
            let value = |[column, row]: [i64; 2]| {
                let path = [
                    Stream::Field as u64,
                    self.link[0],
                    self.link[1],
                    (field + 2 * row) as u64,
                    column as u64,
                ];
                gaussian(&mut random(self.seed, &path))
            };
            knots.iter().filter(|knot| knot.1 != 0.0).map(|&(knot, weight)| weight * value(knot)).sum()
        })
    }

    /// Returns the two random inputs of [`Geometry::link`] at position `place`: the uniform `chance` for
    /// blockage, and the Gaussian `deviate` for shadowing.
    pub fn at(&self, place: [f64; 2]) -> (f64, f64) {
        if place == self.origin {
            return self.at_origin;
        }
        let (knots, origin) = (self.knots(place), self.knots(self.origin));
        let shared =
            |(knot, weight): &([i64; 2], f64)| Some(weight * origin.iter().find(|other| other.0 == *knot)?.1);
        let (correlation, [sight, shadowing]) =
            (knots.iter().filter_map(shared).sum::<f64>(), self.interpolate(&knots));
        (q_function(sight + correlation * self.corrections[0]), shadowing + correlation * self.corrections[1])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Environment;

    /// Estimates the covariance between positions `a` and `b` over many taps and seeds:
    /// `[blockage field, shadowing field]`.
    fn covariance(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
        let (propagation, mut sums) = (Propagation::new(Environment::CANYON), [0.0; 2]);
        for index in 0..4000 {
            let field = Field::new(&propagation, index % 100, 0, index as u64 / 100);
            let (a, b) = (field.at(a), field.at(b));
            sums[0] += deviations(a.0) * deviations(b.0) / 4000.0;
            sums[1] += a.1 * b.1 / 4000.0;
        }
        sums
    }

    #[test]
    fn places_side_by_side_see_the_same_and_places_far_apart_do_not() {
        // Test at the origin, at a position correlated with it, and at one beyond the decorrelation distance.
        for [x, y] in [[120.0, 18.0], [124.0, 15.0], [30.0, 4.0]] {
            for (shift, range) in [
                ([0.0, 0.0], 0.93..1.07),
                ([0.3, 0.3], 0.92..1.07),
                ([11.0, 0.0], 0.1..0.35),
                ([0.0, 11.0], -0.06..0.5),
                ([25.0, 0.0], -0.06..0.06),
                ([0.0, 21.0], -0.06..0.06),
            ] {
                let found = covariance([x, y], [x + shift[0], y + shift[1]]);
                assert!(found.iter().all(|value| range.contains(value)), "{x}, {shift:?}: {found:?}");
            }
        }
    }
}
