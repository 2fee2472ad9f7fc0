// Finds packets in the host's bytes. A packet's words are output before its CRC has been checked.
module packet_rx (
    input  wire        clk,
    input  wire        rst,
    input  wire [ 7:0] data,
    input  wire        valid,
    output reg  [ 7:0] tag,
    output reg  [ 7:0] number,
    output reg  [15:0] word,
    output reg         word_valid,
    output reg         done,
    // Valid with `done`: whether the CRC passed, and the number of words between header and CRC, up to 13.
    output reg         good,
    output reg  [ 3:0] length
);
    localparam [7:0] FLAG = 8'h7e, ESCAPE = 8'h7d;

    reg escaped;
    reg odd;
    reg [7:0] high_byte;
    reg [3:0] words;
    // Each word is output only when the next one arrives, so the CRC word is never output.
    reg [15:0] latest;
    reg [15:0] crc;
    wire [15:0] next_crc;
    // A pipeline stage: each byte is unescaped and classified in one clock, and used in the next.
    reg [7:0] plain;
    reg is_flag, is_plain;

    crc16 check (.crc(crc), .data(plain), .next(next_crc));

    always @(posedge clk) begin
        word_valid <= 0;
        done <= 0;
        if (valid || rst) escaped <= !rst && data == ESCAPE;
        plain <= escaped ? data ^ 8'h20 : data;
        is_flag <= rst || valid && data == FLAG;
        is_plain <= valid && data != FLAG && data != ESCAPE;
        if (is_flag) begin
            done <= !rst && (odd || words != 0);
            good <= !odd && words >= 2 && crc == 0;
            length <= words - 2;
            {odd, words} <= 0;
            crc <= 16'hffff;
        end else if (is_plain) begin
            crc <= next_crc;
            odd <= !odd;
            high_byte <= plain;
            if (odd) begin
                if (words == 0) {tag, number} <= {high_byte, plain};
                if (words != 15) words <= words + 1;
                {word, latest} <= {latest, high_byte, plain};
                word_valid <= words >= 2;
            end
        end
    end
endmodule
