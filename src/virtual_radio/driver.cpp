// The SoapySDR driver "padsm". Only C++ can register a driver, so this passes each call on to ffi.rs.
// build.rs links it into padsm, and examples/virtual-radio/build.sh makes it a plugin for other programs.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <cstdint>
#include <iterator>
#include <memory>
#include <sstream>
#include <stdexcept>

extern "C" {
struct Radio;
const char *padsm_radio_text();
int padsm_radio_open(const char *args, Radio **radio);
void padsm_radio_close(Radio *radio);
int padsm_radio_call(Radio *radio, const char *name, size_t direction, size_t channel, const char *arguments);
int padsm_radio_write(Radio *radio, const void *buffer, size_t count, bool floats, const int64_t *time, bool end,
                      int64_t timeout);
int padsm_radio_read(Radio *radio, void *const *buffers, size_t count, bool floats, int64_t *time, int64_t timeout);
}

namespace {

using SoapySDR::Kwargs;
using SoapySDR::RangeList;
using Text = std::string;
using Words = std::vector<Text>;

constexpr int THROW = -100;

int checked(int status) {
    if (status == THROW) throw std::runtime_error(padsm_radio_text());
    return status;
}

struct Stream {
    int direction;
    bool floats;
};

const Stream &own(SoapySDR::Stream *stream) { return *reinterpret_cast<Stream *>(stream); }

class VirtualRadio : public SoapySDR::Device {
public:
    explicit VirtualRadio(const Kwargs &args) {
        std::ostringstream lines;
        for (const auto &[key, value] : args) lines << key << '=' << value << '\n';
        checked(padsm_radio_open(lines.str().c_str(), &radio));
    }
    VirtualRadio(const VirtualRadio &) = delete;
    VirtualRadio &operator=(const VirtualRadio &) = delete;
    ~VirtualRadio() override { padsm_radio_close(radio); }

    Text getDriverKey() const override { return "padsm"; }
    Text getHardwareKey() const override { return get<Text>(__func__); }
    size_t getNumChannels(int) const override { return get<size_t>(__func__); }
    bool getFullDuplex(int, size_t) const override { return true; }

    Words getStreamFormats(int, size_t) const override { return {SOAPY_SDR_CS16, SOAPY_SDR_CF32}; }
    Text getNativeStreamFormat(int d, size_t c, double &fullScale) const override {
        fullScale = get<double>("getFullScale", d, c);
        return SOAPY_SDR_CS16;
    }
    SoapySDR::Stream *setupStream(int d, const Text &format, const std::vector<size_t> &channels,
                                  const Kwargs &args) override {
        if (format != SOAPY_SDR_CS16 && format != SOAPY_SDR_CF32) throw std::runtime_error("use CS16 or CF32");
        const auto given = [&](const char *key) { return args.count(key) ? args.at(key) : "none"; };
        call(__func__, d, channels.empty() ? 0 : channels[0], channels.empty() ? 1 : channels.size(),
             given("underflow_policy"), given("bufflen"));
        return reinterpret_cast<SoapySDR::Stream *>(new Stream{d, format == SOAPY_SDR_CF32});
    }
    void closeStream(SoapySDR::Stream *stream) override {
        call(__func__, own(stream).direction, 0);
        delete &own(stream);
    }
    size_t getStreamMTU(SoapySDR::Stream *stream) const override { return get<size_t>(__func__, own(stream).direction); }
    int activateStream(SoapySDR::Stream *stream, int flags, long long time, size_t) override {
        return call(__func__, own(stream).direction, 0, (flags & SOAPY_SDR_HAS_TIME) ? std::to_string(time) : "now");
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        return call(__func__, own(stream).direction, 0);
    }
    int readStream(SoapySDR::Stream *stream, void *const *buffers, size_t count, int &flags, long long &time,
                   long timeoutUs) override {
        int64_t first = 0;
        const int status = checked(padsm_radio_read(radio, buffers, count, own(stream).floats, &first, timeoutUs * 1000));
        flags = status > 0 && hasHardwareTime("") ? SOAPY_SDR_HAS_TIME : 0;
        if (flags) time = first;
        return status;
    }
    int writeStream(SoapySDR::Stream *stream, const void *const *buffers, size_t count, int &flags, long long time,
                    long timeoutUs) override {
        const int64_t start = time;
        const bool timed = flags & SOAPY_SDR_HAS_TIME, end = flags & SOAPY_SDR_END_BURST;
        flags = 0;
        return checked(padsm_radio_write(radio, buffers[0], count, own(stream).floats, timed ? &start : nullptr, end,
                                         timeoutUs * 1000));
    }
    int readStreamStatus(SoapySDR::Stream *stream, size_t &mask, int &flags, long long &time, long timeoutUs) override {
        int status = call(__func__, own(stream).direction, 0, timeoutUs * 1000);
        if (status != 0) return status;
        answer() >> status >> time;
        mask = 1;
        flags = SOAPY_SDR_HAS_TIME | (status == 0 ? SOAPY_SDR_END_BURST : 0);
        return status;
    }

    Words listAntennas(int d, size_t c) const override { return words(__func__, d, c); }
    void setAntenna(int d, size_t c, const Text &name) override { call(__func__, d, c, name); }
    Text getAntenna(int d, size_t c) const override { return get<Text>(__func__, d, c); }

    Words listGains(int, size_t) const override { return {"PGA"}; }
    bool hasGainMode(int d, size_t c) const override { return get<bool>(__func__, d, c); }
    void setGainMode(int d, size_t c, bool automatic) override { call(__func__, d, c, automatic); }
    bool getGainMode(int d, size_t c) const override { return get<bool>(__func__, d, c); }
    void setGain(int d, size_t c, const Text &, double gain) override { call(__func__, d, c, gain); }
    double getGain(int d, size_t c, const Text &) const override { return get<double>(__func__, d, c); }
    SoapySDR::Range getGainRange(int d, size_t c, const Text &) const override { return range(__func__, d, c)[0]; }

    // The emulated mixer has no LO leakage, so the tuner's components and its OFFSET argument have no effect.
    Words listFrequencies(int d, size_t c) const override { return words(__func__, d, c); }
    void setFrequency(int d, size_t c, double frequency, const Kwargs &) override { call(__func__, d, c, frequency); }
    void setFrequency(int d, size_t c, const Text &part, double frequency, const Kwargs &) override {
        if (part == "RF") call(__func__, d, c, frequency);
    }
    double getFrequency(int d, size_t c, const Text &part) const override {
        return part == "RF" ? get<double>(__func__, d, c) : 0;
    }
    RangeList getFrequencyRange(int d, size_t c, const Text &part) const override {
        return part == "RF" ? range(__func__, d, c) : RangeList{{0, 0}};
    }

    void setSampleRate(int d, size_t c, double rate) override { call(__func__, d, c, rate); }
    double getSampleRate(int d, size_t c) const override { return get<double>(__func__, d, c); }
    RangeList getSampleRateRange(int d, size_t c) const override { return range(__func__, d, c); }
    void setBandwidth(int d, size_t c, double width) override { call(__func__, d, c, width); }
    double getBandwidth(int d, size_t c) const override { return get<double>(__func__, d, c); }

    void setMasterClockRate(double rate) override { call(__func__, 0, 0, rate); }
    double getMasterClockRate() const override { return get<double>(__func__); }
    Words listClockSources() const override { return words(__func__); }
    void setClockSource(const Text &source) override { call(__func__, 0, 0, source); }
    Text getClockSource() const override { return get<Text>(__func__); }

    bool hasHardwareTime(const Text &what) const override { return get<bool>(__func__, 0, 0, what); }
    long long getHardwareTime(const Text &) const override { return get<long long>(__func__); }
    void setHardwareTime(long long time, const Text &what) override { call(__func__, 0, 0, time, what); }

    Words listGPIOBanks() const override { return words(__func__); }
    void writeGPIO(const Text &bank, unsigned value) override { writeGPIO(bank, value, ~0u); }
    void writeGPIO(const Text &bank, unsigned value, unsigned mask) override { call(__func__, 0, 0, bank, value, mask); }
    unsigned readGPIO(const Text &bank) const override { return get<unsigned>(__func__, 0, 0, bank); }
    void writeGPIODir(const Text &bank, unsigned dir) override { writeGPIODir(bank, dir, ~0u); }
    void writeGPIODir(const Text &bank, unsigned dir, unsigned mask) override { call(__func__, 0, 0, bank, dir, mask); }
    unsigned readGPIODir(const Text &bank) const override { return get<unsigned>(__func__, 0, 0, bank); }

private:
    Radio *radio = nullptr;

    template <class... Arguments>
    int call(const char *name, int direction, size_t channel, const Arguments &...arguments) const {
        std::ostringstream text;
        text.imbue(std::locale::classic());
        text.precision(17);
        ((text << ' ' << arguments), ...);
        return checked(padsm_radio_call(radio, name, direction, channel, text.str().erase(0, 1).c_str()));
    }

    static std::istringstream answer() {
        std::istringstream text(padsm_radio_text());
        text.imbue(std::locale::classic());
        return text;
    }

    template <class Value, class... Arguments>
    Value get(const char *name, int direction = 0, size_t channel = 0, const Arguments &...arguments) const {
        call(name, direction, channel, arguments...);
        Value value{};
        answer() >> value;
        return value;
    }

    Words words(const char *name, int direction = 0, size_t channel = 0) const {
        call(name, direction, channel);
        auto text = answer();
        return Words(std::istream_iterator<Text>(text), std::istream_iterator<Text>());
    }

    RangeList range(const char *name, int direction, size_t channel) const {
        call(name, direction, channel);
        double low = 0, high = 0;
        answer() >> low >> high;
        return {{low, high}};
    }
};

// Finds a device only for driver=padsm. All the arguments are returned, because they tell the radios apart.
SoapySDR::KwargsList find(const Kwargs &args) {
    const auto driver = args.find("driver");
    if (driver == args.end() || driver->second != "padsm") return {};
    Kwargs found = args;
    found.emplace("label", "padsm virtual radio");
    return {found};
}

SoapySDR::Device *make(const Kwargs &args) { return new VirtualRadio(args); }

// A padsm that has the driver built in may load the plugin too, and SoapySDR reports a second registration as an error.
const auto registration = SoapySDR::Registry::listFindFunctions().count("padsm")
                              ? nullptr
                              : std::make_unique<SoapySDR::Registry>("padsm", &find, &make, SOAPY_SDR_ABI_VERSION);

} // namespace
