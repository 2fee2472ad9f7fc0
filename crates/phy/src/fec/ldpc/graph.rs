//! The two base graphs of 3GPP TS 38.212, and the choice of graph and lifting size for a code block.

use std::sync::LazyLock;

/// The largest lifting size Z.
pub const MAX_LIFTING: usize = 384;
/// The first two columns hold message bits that are never sent.
pub const PUNCTURED_COLUMNS: usize = 2;
/// The first four rows form a high-rate core code. Each later row adds one parity column that only it checks.
pub const CORE_ROWS: usize = 4;
/// The columns of the core code, in the larger graph.
pub const MAX_CORE_COLUMNS: usize = 26;
/// Each lifting size is one of these times a power of two, and each such set has its own shifts (table 5.3.2-1).
const LIFTING_SETS: [usize; 8] = [2, 3, 5, 7, 9, 11, 13, 15];

/// Base graph 1: table 5.3.2-2 of TS 38.212.
static GRAPH_1: LazyLock<BaseGraph> =
    LazyLock::new(|| BaseGraph::parse(22, include_str!("base_graph_1.txt")));
/// Base graph 2: the first 22 rows of table 5.3.2-3 of TS 38.212, which are enough for rates of 1/3 and
/// above.
static GRAPH_2: LazyLock<BaseGraph> =
    LazyLock::new(|| BaseGraph::parse(10, include_str!("base_graph_2.txt")));

/// A parity-check matrix in which each entry stands for a Z × Z identity matrix, cyclically shifted.
pub struct BaseGraph {
    pub message_columns: usize,
    /// Each row's entries in the core columns: the column, and the shift for each lifting set.
    rows: Vec<Vec<(usize, [u16; LIFTING_SETS.len()])>>,
}

impl BaseGraph {
    /// Reads a table with one line for each row, and `column:shift,shift,...` for each entry.
    fn parse(message_columns: usize, table: &str) -> Self {
        let entry = |text: &str| {
            let mut numbers = text.split([':', ',']).map(str::parse::<u16>);
            let mut next = || numbers.next().and_then(Result::ok).expect("an entry has nine numbers");
            (next().into(), std::array::from_fn(|_| next()))
        };
        Self { message_columns, rows: table.lines().map(|row| row.split(' ').map(entry).collect()).collect() }
    }

    /// The graph for a whole message (section 7.2.2). Graph 2 suits short messages and low rates.
    pub fn choose(message_bits: usize, rate: f64) -> &'static Self {
        if message_bits <= 308 || (message_bits <= 3840 && rate <= 0.67) { &GRAPH_2 } else { &GRAPH_1 }
    }

    pub fn max_message_bits(&self) -> usize {
        self.message_columns * MAX_LIFTING
    }
}

/// An entry of a lifted row: check `i` of the row includes bit `(i + shift) mod Z` of the column.
#[derive(Clone, Copy, Default)]
pub struct Edge {
    pub column: usize,
    pub shift: usize,
}

/// The dimensions of one codeword.
///
/// The message fills the message columns from the start, and zero filler bits complete them. The bits sent are the
/// message without its punctured columns, and then the first parity bits, up to `coded_bits` in all.
#[derive(Clone, Copy)]
pub struct CodeBlock {
    pub graph: &'static BaseGraph,
    pub message_bits: usize,
    pub coded_bits: usize,
    /// Z, the bits in a column.
    pub lifting: usize,
    lifting_set: usize,
}

impl CodeBlock {
    /// Takes the smallest lifting size that holds the message (section 5.2.2).
    pub fn new(graph: &'static BaseGraph, message_bits: usize, coded_bits: usize) -> Self {
        let columns = match (graph.message_columns, message_bits) {
            (10, ..=192) => 6,
            (10, ..=560) => 8,
            (10, ..=640) => 9,
            (all, _) => all,
        };
        let least = message_bits.div_ceil(columns);
        let sizes = LIFTING_SETS.iter().map(|&base| base * least.div_ceil(base).next_power_of_two());
        let (lifting, lifting_set) = sizes.zip(0..).min().expect("there are eight sets");
        Self { graph, message_bits, coded_bits, lifting, lifting_set }
    }

    pub fn punctured_bits(&self) -> usize {
        PUNCTURED_COLUMNS * self.lifting
    }

    pub fn sent_message_bits(&self) -> usize {
        self.message_bits - self.punctured_bits()
    }

    pub fn sent_parity_bits(&self) -> usize {
        self.coded_bits - self.sent_message_bits()
    }

    /// Returns the number of base graph rows in use: the core rows, plus each later row whose parity column
    /// is at least partly sent.
    pub fn rows(&self) -> usize {
        self.sent_parity_bits().div_ceil(self.lifting).max(CORE_ROWS)
    }

    /// A row's entries in the core columns.
    pub fn edges(&self, row: usize) -> impl Iterator<Item = Edge> {
        let (set, lifting) = (self.lifting_set, self.lifting as u16);
        let entries = self.graph.rows[row].iter();
        entries.map(move |&(column, shifts)| Edge { column, shift: (shifts[set] % lifting).into() })
    }
}
