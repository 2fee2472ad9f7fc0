// Turns a schedule's words into one step for each slot, in under 20 clocks a step whatever the words.
module unpacker (
    input  wire        clk,
    input  wire        clear,
    input  wire [15:0] word,
    input  wire        word_valid,
    output wire        word_take,
    output reg  [15:0] levels,
    output reg         waits,
    output reg         last,
    output wire        valid,
    input  wire        ready,
    // High from a repeat word until `rewind`.
    output wire        again,
    input  wire        rewind
);
    localparam [15:0] REPEAT_WORD = 16'hc800;
    // `state` is one-hot.
    localparam HEAD = 0, REPEAT = 1, TABLE = 2, START = 3, CHOOSE = 4, PICK = 5, SWAP = 6, EMIT = 7, NEXT = 8;

    reg [8:0] state;
    reg ends_frame, ends_block, ends_segment;
    // The table's last position, and the last one that this block has yet to use.
    reg [2:0] top, unused;
    // The number of blocks left in this segment after the current one.
    reg [10:0] blocks;
    // The entry being loaded or chosen, and a 1 for each bit of the choice that is still to be read.
    reg [2:0] choice, wanted;
    // The unread bits of a word of choices, and a 1 for each of them.
    reg [15:0] bits, unread;

    wire loaded = state[TABLE] && word_valid && choice == top;
    wire refill = state[CHOOSE] && wanted[0] && !unread[0];
    assign word_take = state[HEAD] || state[TABLE] || refill;
    assign valid = state[EMIT];
    assign again = state[REPEAT];

    (* no_rw_check, ram_style = "block" *) reg [15:0] entries[0:7];
    reg [15:0] entry;

    always @(posedge clk) begin
        entry <= entries[state[PICK] ? unused : choice];
        if (state[TABLE] || state[SWAP] || state[EMIT])
            entries[state[EMIT] ? unused : choice] <= state[TABLE] ? word : state[SWAP] ? entry : levels;
    end

    always @(posedge clk) begin
        state[HEAD] <= state[HEAD] && !word_valid || state[REPEAT] && rewind || state[NEXT] && ends_segment;
        state[REPEAT] <= state[HEAD] && word_valid && word == REPEAT_WORD || state[REPEAT] && !rewind;
        state[TABLE] <= state[HEAD] && word_valid && word != REPEAT_WORD || state[TABLE] && !loaded;
        state[START] <= loaded || state[NEXT] && !ends_segment;
        state[CHOOSE] <= state[START] || state[CHOOSE] && wanted[0];
        state[PICK] <= state[CHOOSE] && !wanted[0];
        state[SWAP] <= state[PICK];
        state[EMIT] <= state[SWAP] || state[EMIT] && !ready;
        state[NEXT] <= state[EMIT] && ready;
        if (clear) state <= 1 << HEAD;

        ends_block <= unused == 0;
        ends_segment <= ends_block && blocks == 0;
        last <= ends_frame && ends_segment;

        if (state[HEAD]) {waits, ends_frame, top, blocks, choice, unread} <= {word, 19'd0};
        if (state[TABLE]) unused <= top;
        if (state[TABLE] && word_valid) choice <= choice + 1;
        if (state[START]) {choice, wanted} <= {3'd0, unused > 3, unused > 1, unused > 0};
        if (refill) {bits, unread} <= {word, {16{word_valid}}};
        if (state[CHOOSE] && wanted[0] && unread[0])
            {choice, bits, wanted, unread} <= {choice[1:0], bits, 1'b0, wanted >> 1, unread >> 1};
        if (state[PICK]) levels <= entry;
        if (state[NEXT]) {waits, unused} <= {1'b0, ends_block ? top : unused - 3'd1};
        if (state[NEXT] && ends_block) blocks <= blocks - 1;
    end
endmodule
