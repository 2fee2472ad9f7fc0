//! Where the coherent baselines put their pilots, and how a header describes that layout in 13 bits.

use std::ops::Range;

use padsm_common::error::{Error, require};

/// The lengths that a pilot burst can have, in blocks.
const BURST_BLOCKS: [usize; 16] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024];
/// The gap between bursts is sent as a floating-point number of this many bits, with this many in its mantissa.
const GAP_BITS: u32 = 9;
const MANTISSA_BITS: u32 = 5;
/// The most pilot blocks for each data block. It bounds the length of the frame that a header can announce.
const MAX_PILOTS_PER_DATA: usize = 3;

/// The pilots of [a coherent baseline](super::Modem::Sm).
///
/// Pilots come in *bursts* of whole blocks, and in a pilot block each of the Nt taps sends one known symbol. A body
/// starts and ends with a burst, and has another one after each *gap* of data blocks.
///
/// ```
/// # use padsm::Pilots;
/// // The paper's pilots at 2 Msym/s: one for each of four taps, every 0.5 ms.
/// let pilots = Pilots::new(4, 1000.0, 4)?;
/// assert_eq!((pilots.count(4), pilots.interval(4)), (4, 1000));
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pilots {
    /// The header's field: an index into [`BURST_BLOCKS`], and below it the gap.
    field: u16,
}

impl Pilots {
    /// A burst of one block in every 250 blocks, which for four taps at 2 Msym/s is the paper's layout.
    #[doc(hidden)]
    pub const DEFAULT: Self = Self { field: 3 << MANTISSA_BITS | 30 };

    /// Bursts of `count` pilot slots, shared by `nt` taps, that start every `interval` slots.
    ///
    /// Both numbers are rounded to the nearest that a header can describe, which [`count`](Self::count) and
    /// [`interval`](Self::interval) return. Each tap gets 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512 or
    /// 1024 pilots in a burst. The interval is kept to within 1.6%, or half a block.
    ///
    /// # Errors
    /// If the pilots would take more than three quarters of the slots.
    pub fn new(count: usize, interval: f64, nt: usize) -> Result<Self, Error> {
        let nt = nt.max(1);
        let nearest = |codes: Range<u16>, miss: &dyn Fn(Self) -> f64, shift: u32| {
            let layouts = codes.map(|code| Self { field: code << shift });
            layouts.min_by(|&a, &b| miss(a).total_cmp(&miss(b))).expect("there are codes").field
        };
        let burst = nearest(0..16, &|layout| (layout.count(nt) as f64 / count as f64).ln().abs(), GAP_BITS);
        let pilot_slots = Self { field: burst }.count(nt);
        let gap_blocks = (interval - pilot_slots as f64) / nt as f64;
        let gap = nearest(0..1 << GAP_BITS, &|layout| (layout.gap() as f64 - gap_blocks).abs(), 0);
        let pilots = Self::from_field((burst | gap).into()).filter(|_| gap_blocks >= 0.5);
        require!(
            pilots.is_some(),
            "{pilot_slots} pilots in every {interval:.0} slots leave less than a quarter of the slots for data; \
             use fewer pilots, or a longer pilot interval"
        );
        Ok(Self { field: burst | gap })
    }

    /// The pilot slots in one burst, over all `nt` taps.
    pub fn count(self, nt: usize) -> usize {
        self.burst() * nt
    }

    /// The slots from the start of one burst to the start of the next.
    pub fn interval(self, nt: usize) -> usize {
        (self.burst() + self.gap()) * nt
    }

    /// The layout that a header's field describes, unless it has too many pilots.
    pub(crate) fn from_field(field: u32) -> Option<Self> {
        Some(Self { field: field as u16 })
            .filter(|pilots| pilots.burst() <= MAX_PILOTS_PER_DATA * pilots.gap())
    }

    pub(crate) fn field(self) -> u32 {
        self.field.into()
    }

    /// The blocks in a burst.
    pub(super) fn burst(self) -> usize {
        BURST_BLOCKS[usize::from(self.field >> GAP_BITS)]
    }

    /// The data blocks between two bursts. The last gap of a body may be shorter.
    pub(super) fn gap(self) -> usize {
        let code = usize::from(self.field) % (1 << GAP_BITS);
        let (exponent, mantissa) = (code >> MANTISSA_BITS, code % (1 << MANTISSA_BITS));
        1 + if exponent == 0 { mantissa } else { ((1 << MANTISSA_BITS) + mantissa) << (exponent - 1) }
    }

    /// The blocks of a body with this many data blocks.
    pub(super) fn body_blocks(self, data_blocks: usize) -> usize {
        data_blocks + (data_blocks.div_ceil(self.gap()) + 1) * self.burst()
    }

    /// The blocks of each burst in such a body.
    pub(super) fn bursts(self, data_blocks: usize) -> impl Iterator<Item = Range<usize>> {
        let (burst, gap) = (self.burst(), self.gap());
        let starts = (0..=data_blocks.div_ceil(gap)).map(move |k| k * burst + data_blocks.min(k * gap));
        starts.map(move |start| start..start + burst)
    }

    /// For each data block of such a body, the number of the burst before it, and its own place in the body.
    pub(super) fn data_places(self, data_blocks: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
        let (burst, gap) = (self.burst(), self.gap());
        (0..data_blocks).map(move |block| (block / gap, block + (block / gap + 1) * burst))
    }
}

impl Default for Pilots {
    fn default() -> Self {
        Self::DEFAULT
    }
}

/// The BPSK symbol in every slot of the pilot block at this place in a body. The signs vary, so that a long burst
/// is not a tone.
pub(super) fn pilot_symbol(block: usize) -> f32 {
    crate::frame::transition(block)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_is_close_to_the_one_asked_for() {
        assert_eq!(Pilots::new(4, 1000.0, 4).unwrap(), Pilots::DEFAULT);
        let count = |count, nt| Pilots::new(count, 1e5, nt).unwrap().count(nt);
        assert_eq!(
            [count(1, 4), count(64, 4), count(100, 4), count(4, 1), count(1000, 1)],
            [4, 64, 96, 4, 1024]
        );
        for interval in (8..1_000_000).step_by(997).chain(8..300) {
            let miss = Pilots::new(4, interval as f64, 4).unwrap().interval(4).abs_diff(interval);
            assert!(miss <= 2 || miss as f64 <= 0.016 * interval as f64, "{interval}");
        }
        for (count, interval) in [(4, 4.0), (4, 0.0), (64, 80.0), (4, f64::NAN)] {
            assert!(Pilots::new(count, interval, 1).is_err(), "{count} in {interval}");
        }
    }

    #[test]
    fn bursts_and_data_fill_the_body_and_a_burst_stands_at_each_end() {
        let pilots = Pilots::new(2, 5.0, 1).unwrap();
        for (data_blocks, expected) in [(1, "pp0pp"), (3, "pp000pp"), (7, "pp000pp111pp2pp")] {
            let mut body = vec![b'?'; pilots.body_blocks(data_blocks)];
            pilots.bursts(data_blocks).flatten().for_each(|block| body[block] = b'p');
            pilots.data_places(data_blocks).for_each(|(burst, block)| body[block] = b'0' + burst as u8);
            assert_eq!(body, expected.as_bytes());
        }
    }
}
