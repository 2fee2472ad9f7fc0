//! A frame's tap codes packed into words, and unpacked as the board does it.
//!
//! A *schedule* is a frame's sequence of pin levels, one for each slot. It is packed as a list of segments.
//! Each segment has a table of `n` pin levels, and blocks of `n` slots that are permutations of that table. A
//! block is encoded as the choices of a Fisher-Yates shuffle, so it takes 11 bits for six taps and none for
//! one.

use std::collections::VecDeque;

use super::protocol::BUFFER_SLOTS;

const WAIT: u16 = 1 << 15;
const LAST: u16 = 1 << 14;
const MAX_TABLE: usize = 8;
const BLOCK_BITS: u32 = 11;
const MAX_BLOCKS: usize = 1 << BLOCK_BITS;
/// The special word that makes the board replay its latest frame. It reuses the encoding of a segment with a
/// single two-slot block, which [`pack`] never produces.
pub const REPEAT: u16 = WAIT | LAST | 1 << BLOCK_BITS;

/// When a frame or a slot starts to play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// At the next trigger.
    Trigger,
    /// Directly after the previous frame or slot.
    Follow,
}

/// Returns the number of bits needed to choose one of `left` remaining taps.
pub fn choice_bits(left: usize) -> u32 {
    left.next_power_of_two().ilog2()
}

/// Packs a non-empty sequence of tap codes into schedule words. Runs of one code and permuted blocks compress
/// well.
pub fn pack(codes: &[u8], start: Start, levels: impl Fn(u8) -> u16) -> Vec<u16> {
    let (mut words, mut rest, mut head) = (Vec::new(), codes, 0);
    while !rest.is_empty() {
        let (n, blocks) =
            shuffled_blocks(rest).or_else(|| repeated_blocks(rest)).unwrap_or_else(|| (1, run(rest)));
        let segment;
        (segment, rest) = rest.split_at(n * blocks);
        head = words.len();
        words.push(((n - 1) << BLOCK_BITS | (blocks - 1)) as u16);
        words.extend(segment[..n].iter().map(|&code| levels(code)));
        push_choices(segment, n, &mut words);
    }
    words[head] |= LAST;
    words[0] |= if start == Start::Trigger { WAIT } else { 0 };
    words
}

/// If `codes` starts with at least two blocks that are permutations of one set of codes, returns the block
/// size and the number of such blocks.
fn shuffled_blocks(codes: &[u8]) -> Option<(usize, usize)> {
    let different = (1..=codes.len().min(MAX_TABLE)).take_while(|&n| !codes[..n - 1].contains(&codes[n - 1]));
    let blocks = |n: usize| {
        let permutes = |block: &&[u8]| codes[..n].iter().all(|code| block.contains(code));
        (n, codes.chunks_exact(n).take(MAX_BLOCKS).take_while(permutes).count())
    };
    different.skip(1).map(blocks).filter(|&(_, blocks)| blocks > 1).max_by_key(|&(n, blocks)| n * blocks)
}

/// If `codes` starts with many identical blocks that are not just one repeated code, returns their size and
/// number. This packs the wideband training at Nt=3, whose four-slot blocks use one tap twice.
fn repeated_blocks(codes: &[u8]) -> Option<(usize, usize)> {
    const SIZE: usize = 4;
    const MANY: usize = 16;
    let first = codes.first_chunk::<SIZE>().filter(|block| block.iter().any(|&code| code != block[0]))?;
    let blocks =
        codes.as_chunks::<SIZE>().0.iter().take(MAX_BLOCKS).take_while(|&block| block == first).count();
    (blocks >= MANY).then_some((SIZE, blocks))
}

/// Returns the length of the run of equal codes at the start of `codes`. Its last slot is left out if
/// permuted blocks begin at that slot.
fn run(codes: &[u8]) -> usize {
    let length = codes.iter().take(MAX_BLOCKS).take_while(|&&code| code == codes[0]).count();
    length - usize::from(shuffled_blocks(&codes[length - 1..]).is_some())
}

fn push_choices(segment: &[u8], n: usize, words: &mut Vec<u16>) {
    let mut table = segment[..n].to_vec();
    let (mut pending, mut count) = (0u32, 0);
    for (code, left) in segment.iter().zip((1..=n).rev().cycle()) {
        let choice =
            table[..left].iter().position(|entry| entry == code).expect("each block permutes the table");
        table.swap(choice, left - 1);
        pending = pending << choice_bits(left) | choice as u32;
        count += choice_bits(left);
        if count >= 16 {
            count -= 16;
            words.push((pending >> count) as u16);
        }
    }
    if count > 0 {
        words.push((pending << (16 - count)) as u16);
    }
}

/// The board's output for one slot of a frame: the pin levels, and when they start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub levels: u16,
    pub start: Start,
    /// Whether this slot is the last of its frame.
    pub last: bool,
}

/// Unpacks schedule words into one `Step` per slot. The words may arrive in pieces of any size.
#[derive(Default)]
pub struct Unpacker {
    pub words: VecDeque<u16>,
    head: u16,
    table: [u16; MAX_TABLE],
    /// The blocks left in the segment and the slots left in the block, the current ones included.
    blocks: usize,
    left: usize,
    /// The low `count` bits of `pending` are unread.
    pending: u32,
    count: u32,
    /// The per-slot outputs of the latest triggered frame, kept for replay. `repeating` is the index of the
    /// next one to replay.
    latest: Vec<Step>,
    repeating: Option<usize>,
}

impl Unpacker {
    /// Whether the latest step was replayed, and so took no time to unpack.
    pub fn is_repeating(&self) -> bool {
        self.repeating.is_some()
    }

    /// Returns the next slot's pin levels and flags, or `None` if the words that encode them have not arrived
    /// yet.
    pub fn step(&mut self) -> Option<Step> {
        loop {
            if let Some((next, &step)) = self.repeating.and_then(|next| Some((next, self.latest.get(next)?)))
            {
                self.repeating = Some(next + 1);
                return Some(step);
            } else if !(self.blocks == 0 && self.words.front() == Some(&REPEAT)) {
                break;
            }
            self.words.pop_front();
            self.repeating = Some(0);
        }
        let step = self.unpack()?;
        self.repeating = None;
        self.latest.truncate(if step.start == Start::Trigger { 0 } else { BUFFER_SLOTS });
        self.latest.push(step);
        Some(step)
    }

    fn unpack(&mut self) -> Option<Step> {
        let size = |head: u16| usize::from(head >> BLOCK_BITS) % MAX_TABLE + 1;
        if self.blocks == 0 {
            let n = size(*self.words.front()?);
            if self.words.len() <= n {
                return None;
            }
            self.head = self.words.pop_front()?;
            self.table.iter_mut().zip(self.words.drain(..n)).for_each(|(entry, word)| *entry = word);
            (self.blocks, self.left, self.count) = (usize::from(self.head) % MAX_BLOCKS + 1, n, 0);
        }
        let bits = choice_bits(self.left);
        if self.count < bits {
            self.pending = self.pending << 16 | u32::from(self.words.pop_front()?);
            self.count += 16;
        }
        self.count -= bits;
        self.left -= 1;
        self.table.swap((self.pending >> self.count) as usize % (1 << bits), self.left);
        let levels = self.table[self.left];
        let start = if self.head & WAIT == 0 { Start::Follow } else { Start::Trigger };
        self.head &= !WAIT;
        if self.left == 0 {
            (self.blocks, self.left) = (self.blocks - 1, size(self.head));
        }
        Some(Step { levels, start, last: self.blocks == 0 && self.head & LAST != 0 })
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn the_example_in_the_reference_packs_as_it_says() {
        let words = pack(&[4, 4, 4, 4, 5, 6, 5, 4, 6, 0], Start::Trigger, u16::from);
        assert_eq!(words, [0x8002, 4, 0x1001, 4, 5, 6, 0x2c00, 0x4000, 0]);
    }

    #[test]
    fn the_training_of_a_wideband_frame_packs_tightly_at_every_nt() {
        for nt in 1..=6 {
            let (modulation, taps) =
                (padsm_phy::modem::Modulation::new(nt, 8).unwrap(), Vec::from_iter(0..nt));
            let transmitter =
                padsm_phy::chain::Transmitter::new(modulation, Default::default(), &taps).unwrap();
            let mut feed = padsm_phy::waveform::Feed::default();
            let label = padsm_phy::chain::Envelope::default();
            transmitter.with_wideband(true).whole_frame(label, modulation, &taps, &[], &mut feed);
            let words = pack(&feed.codes, Start::Trigger, u16::from);
            assert!(words.len() < 80, "Nt={nt}: {} words", words.len());
            let mut unpacker = Unpacker { words: words.into(), ..Unpacker::default() };
            let levels = std::iter::from_fn(|| unpacker.step()).map(|step| step.levels as u8);
            assert!(levels.eq(feed.codes), "Nt={nt}");
        }
    }

    #[test]
    fn any_codes_come_back_when_the_words_arrive_one_by_one() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut unpacker = Unpacker::default();
        for trial in 0..300 {
            let mut set: Vec<u8> = (0..=trial as u8 % 10).collect();
            let mut codes = vec![0; random.random_range(1..2500)];
            for _ in 0..random.random_range(0..2500) {
                let [a, b] = [(); 2].map(|()| random.random_range(0..set.len()));
                set.swap(a, b);
                codes.extend(&set[usize::from(trial % 3 == 0 && a == b)..]);
            }
            let mut steps = Vec::new();
            for word in pack(&codes, Start::Trigger, u16::from) {
                unpacker.words.push_back(word);
                steps.extend(std::iter::from_fn(|| unpacker.step()));
            }
            let step = |(k, &code): (usize, &u8)| Step {
                levels: code.into(),
                start: if k == 0 { Start::Trigger } else { Start::Follow },
                last: k + 1 == codes.len(),
            };
            assert!(steps.into_iter().eq(codes.iter().enumerate().map(step)), "trial {trial}");
        }
    }
}
