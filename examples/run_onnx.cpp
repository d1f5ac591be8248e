// Run a video through an adapting graph. FFmpeg decodes it, at the size of the graph's input:
//
//   c++ -std=c++17 -O2 run_onnx.cpp -I$ORT/include -L$ORT/lib -Wl,-rpath,$ORT/lib -lonnxruntime -o run_onnx
//   ffmpeg -i drive.mp4 -s 480x360 -f rawvideo -pix_fmt rgb24 - | ./run_onnx model.onnx > ids.raw
//
// In conda-forge's onnxruntime-cpp, the headers are in include/onnxruntime/core/session.
// ids.raw gets one byte a pixel, the class id, at the size of the logits.
#include <onnxruntime_cxx_api.h>

#include <cstdio>
#include <string>
#include <vector>

int main(int argc, char** argv) try {
  if (argc != 2) return std::fputs("Usage: run_onnx MODEL.onnx < RGB_FRAMES > IDS\n", stderr), 2;
  Ort::Env env;
  Ort::Session session(env, argv[1], Ort::SessionOptions());
  Ort::AllocatorWithDefaultOptions allocator;
  auto note = [&](const char* key) {
    auto text = session.GetModelMetadata().LookupCustomMetadataMapAllocated(key, allocator);
    return std::string(text ? text.get() : "");
  };
  float mean[3], deviation[3];
  if (std::sscanf(note("mean").c_str(), "[%f, %f, %f]", mean, mean + 1, mean + 2) != 3 ||
      std::sscanf(note("std").c_str(), "[%f, %f, %f]", deviation, deviation + 1, deviation + 2) != 3)
    return std::fputs("The graph's metadata has no mean and std of three colours.\n", stderr), 2;
  const bool bgr = note("order") == "\"bgr\"";

  auto shape_of = [&](size_t index) { return session.GetInputTypeInfo(index).GetTensorTypeAndShapeInfo().GetShape(); };
  const auto shape = shape_of(0), state_shape = shape_of(1);
  const size_t pixels = shape[2] * shape[3];
  std::vector<unsigned char> frame(3 * pixels);
  std::vector<float> images(3 * pixels), zeros(state_shape[0]);
  auto memory = Ort::MemoryInfo::CreateCpu(OrtArenaAllocator, OrtMemTypeDefault);
  Ort::Value inputs[] = {Ort::Value::CreateTensor(memory, images.data(), images.size(), shape.data(), 4),
                         Ort::Value::CreateTensor(memory, zeros.data(), zeros.size(), state_shape.data(), 1)};
  const char *input_names[] = {"input", "state"}, *output_names[] = {"logits", "next_state", "gate"};

  while (std::fread(frame.data(), 1, frame.size(), stdin) == frame.size()) {
    for (size_t c = 0; c < 3; ++c)
      for (size_t i = 0; i < pixels; ++i)
        images[c * pixels + i] = (frame[3 * i + (bgr ? 2 - c : c)] / 255.f - mean[c]) / deviation[c];
    auto outputs = session.Run({}, input_names, inputs, 2, output_names, 3);
    inputs[1] = std::move(outputs[1]);  // this is all that adaptation asks of the caller

    const auto size = outputs[0].GetTensorTypeAndShapeInfo().GetShape();
    const float* logits = outputs[0].GetTensorData<float>();
    std::vector<unsigned char> ids(size[2] * size[3]);
    for (int64_t c = 1; c < size[1]; ++c)
      for (size_t i = 0; i < ids.size(); ++i)
        if (logits[c * ids.size() + i] > logits[ids[i] * ids.size() + i]) ids[i] = c;
    std::fwrite(ids.data(), 1, ids.size(), stdout);
    std::fprintf(stderr, "gate %.2f\n", *outputs[2].GetTensorData<float>());
  }
} catch (const Ort::Exception& error) {
  return std::fprintf(stderr, "%s\n", error.what()), 2;
}
