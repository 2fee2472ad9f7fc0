// Sends `body` as a packet, with a CRC. Of the bodies offered during a packet, only the last is sent next.
module packet_tx #(
    parameter BYTES = 14
) (
    input  wire               clk,
    input  wire               rst,
    input  wire [8*BYTES-1:0] body,
    input  wire               send,
    output reg  [        7:0] data,
    output reg                valid,
    input  wire               ready
);
    localparam [7:0] FLAG = 8'h7e, ESCAPE = 8'h7d;

    reg [8*BYTES-1:0] waiting, rest;
    reg pending, busy, escaped;
    // The number of bytes still to send, counting the body, the CRC and the closing flag.
    reg [4:0] left;
    reg [15:0] crc;
    wire [15:0] next_crc;
    // The next byte, before escaping. It is computed while the previous byte is being sent.
    reg [7:0] plain;
    reg escapes, closes;
    // `load` pulses as a packet opens, and `shift` once for each byte of its body and its CRC.
    reg load, shift;

    // A CRC that is fed its own high byte shifts its low byte up.
    crc16 check (.crc(crc), .data(plain), .next(next_crc));

    always @(posedge clk) begin
        plain <= left > 3 ? rest[8*BYTES-1-:8] : crc[15:8];
        escapes <= !escaped && (plain == FLAG || plain == ESCAPE);
        closes <= left == 1;
        if (load) {rest, crc, left} <= {waiting, 16'hffff, BYTES[4:0] + 5'd3};
        else if (shift) {rest, crc, left} <= {rest << 8, next_crc, left - 5'd1};

        {valid, load, shift} <= 0;
        if (ready && !valid) begin
            if (!busy) {data, valid, busy, load} <= {FLAG, {3{pending}}};
            else if (closes) {data, valid, busy} <= {FLAG, 2'b10};
            else if (escapes) {data, valid, escaped} <= {ESCAPE, 2'b11};
            else {data, valid, escaped, shift} <= {escaped ? plain ^ 8'h20 : plain, 3'b101};
        end
        if (send) waiting <= body;
        pending <= send || pending && !load;
        if (rst) {valid, pending, busy, escaped} <= 0;
    end
endmodule
