//! Splits a stream of frames into transfers, and tracks the one that is wanted.

use padsm_phy::chain::Frame;

use super::assembly::{Assembly, Place, Transfer};

/// The most transfers that are listed. Later ones are only counted, except the one that is wanted.
const LISTED: usize = 1000;

pub struct Transfers {
    /// The stream's samples per slot.
    sps: f64,
    /// The number of the transfer that is delivered, from 1.
    pub wanted_number: u64,
    /// The wanted transfer, moved here once a later transfer has begun. It is empty until then.
    closed_wanted: Assembly,
    current: Assembly,
    listed: Vec<Transfer>,
    pub count: u64,
    /// The frames of all transfers, and of the transfers after the wanted one.
    pub frames: u64,
    pub later_frames: u64,
}

impl Transfers {
    pub fn new(wanted_number: u64, sps: f64) -> Self {
        let (closed_wanted, current) = Default::default();
        Self {
            sps,
            wanted_number,
            closed_wanted,
            current,
            listed: Vec::new(),
            count: 0,
            frames: 0,
            later_frames: 0,
        }
    }

    /// Adds a data or test frame. Returns its position in the file if it belongs to the wanted transfer.
    pub fn add(&mut self, frame: &Frame) -> Option<Place> {
        let mut place = (self.count > 0).then(|| self.current.add(frame, self.sps)).flatten();
        if place.is_none() {
            if self.is_current_listed() {
                self.listed.push(self.current.summary());
            }
            let closed = std::mem::replace(&mut self.current, Assembly::new(self.count + 1, frame));
            if self.count == self.wanted_number {
                self.closed_wanted = closed;
            }
            self.count += 1;
            place = self.current.add(frame, self.sps);
        }
        self.frames += 1;
        self.later_frames += u64::from(self.count > self.wanted_number);
        place.filter(|_| self.count == self.wanted_number)
    }

    fn is_current_listed(&self) -> bool {
        self.count > 0 && (self.listed.len() < LISTED || self.count == self.wanted_number)
    }

    /// The wanted transfer. It is empty if the stream has not reached it.
    pub fn wanted(&self) -> &Assembly {
        if self.count == self.wanted_number { &self.current } else { &self.closed_wanted }
    }

    /// The first 1000 transfers, and the wanted one.
    pub fn list(&self) -> Vec<Transfer> {
        self.listed.iter().cloned().chain(self.is_current_listed().then(|| self.current.summary())).collect()
    }
}

#[cfg(test)]
mod tests {
    use padsm_phy::frame::{Address, Kind, SEQUENCE_PERIOD};

    use super::*;

    fn frame(sequence: u32, payload: Option<&[u8]>) -> Frame<'_> {
        let transfer = payload.and(Some(7));
        Frame {
            payload,
            sequence,
            transfer,
            air_format: 5,
            length: 2,
            stride: 2,
            kind: Kind::Data,
            ..Frame::default()
        }
    }

    fn last<'a>(frame: Frame<'a>, file: &[u8]) -> Frame<'a> {
        let length = frame.payload.map_or(1, <[u8]>::len);
        Frame { last: true, length, transfer_crc: frame.payload.and(Some(crc32fast::hash(file))), ..frame }
    }

    /// Splits `frames` into transfers. Also returns the number and byte offset of each frame of the first
    /// transfer.
    fn split<'a>(frames: impl IntoIterator<Item = Frame<'a>>) -> (Transfers, Vec<(u64, u64)>) {
        let mut transfers = Transfers::new(1, 1.0);
        let places = frames.into_iter().filter_map(|frame| transfers.add(&frame));
        let places = places.map(|place| (place.number, place.offset)).collect();
        (transfers, places)
    }

    const AB: Option<&[u8]> = Some(b"ab");

    #[test]
    fn frames_find_their_offsets_after_losses_at_the_start_and_in_the_middle() {
        let (transfers, places) = split([frame(1, AB), frame(4, AB)]);
        assert_eq!(places, [(1, 2), (4, 8)]);
        assert_eq!(transfers.wanted().losses(6), (vec![0..=0, 2..=3, 5..=5], 4));
        assert_eq!(split([last(frame(2, Some(b"z")), b"")]).1, [(2, 4)]);
    }

    #[test]
    fn bad_frames_at_the_end_count_unless_they_are_far_out() {
        let (transfers, _) =
            split([frame(0, AB), frame(90_000, None), frame(1, None), last(frame(3, None), b"")]);
        assert_eq!((transfers.wanted().extent(), transfers.wanted().has_ended()), ((4, 7), true));
    }

    #[test]
    fn a_transfer_ends_at_its_last_frame_a_step_back_or_another_identity() {
        let other = |change: fn(&mut Frame)| {
            let mut frame = frame(1, AB);
            change(&mut frame);
            frame
        };
        for frames in [
            [last(frame(0, AB), b"ab"), frame(1, AB)],
            [frame(0, AB), frame(0, AB)],
            [frame(0, AB), other(|frame| frame.transfer = Some(8))],
            [frame(0, AB), other(|frame| (frame.transfer, frame.air_format) = (None, 1))],
            [frame(0, AB), other(|frame| frame.kind = Kind::TestPattern)],
            [frame(0, AB), other(|frame| frame.address.user = 1)],
        ] {
            let (transfers, places) = split(frames);
            assert_eq!((places.len(), transfers.list().len(), transfers.later_frames), (1, 2, 1));
        }
    }

    #[test]
    fn two_files_with_one_identity_fail_the_whole_file_check() {
        for (file, is_whole) in [(b"abz", true), (b"xyz", false)] {
            let summary = split([frame(0, AB), last(frame(1, Some(b"z")), file)]).0.list().remove(0);
            assert_eq!((summary.whole, summary.checksum_ok), (is_whole, Some(is_whole)));
        }
    }

    #[test]
    fn repeats_of_a_test_frame_count_up_and_the_last_frame_tells_how_many_were_lost() {
        let test = |sequence, payload| Frame { kind: Kind::TestPattern, ..frame(sequence, payload) };
        let (transfers, places) = split([test(0, AB), test(0, None), test(0, AB), last(test(5, AB), b"")]);
        assert_eq!(places, [(0, 0), (1, 2), (2, 4), (5, 10)]);
        assert_eq!(transfers.wanted().losses(6), (vec![1..=1, 3..=4], 3));
        assert_eq!(split([0, 1, 0].map(|sequence| test(sequence, AB))).0.count, 2);
    }

    #[test]
    fn the_frames_of_a_two_way_link_are_one_transfer_whatever_their_users_and_numbers() {
        let to = |user, sequence| Frame { address: Address { user, uplink: false }, ..frame(sequence, AB) };
        let list = split([to(1, 40), to(2, 3), to(1, 40)]).0.list();
        assert_eq!((list.len(), list[0].frames, list[0].frames_ok, list[0].whole), (1, 3, 3, false));
    }

    #[test]
    fn numbers_go_on_past_the_wrap_also_for_a_short_last_frame_right_on_it() {
        let period = u64::from(SEQUENCE_PERIOD);
        let start = || [0, SEQUENCE_PERIOD / 2, SEQUENCE_PERIOD - 2].map(|sequence| frame(sequence, AB));
        assert_eq!(split(start().into_iter().chain([frame(1, AB)])).1[3], (period + 1, 2 * period + 2));
        let short = Frame { stride: 1, ..last(frame(0, Some(b"z")), b"") };
        assert_eq!(split(start().into_iter().chain([short])).1[3], (period, 2 * period));
    }
}
