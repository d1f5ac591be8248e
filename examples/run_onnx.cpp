// Run a video through a graph from `gold-seg export`, adapting or not. FFmpeg decodes it at the graph's input size:
//
//   c++ -std=c++17 -O2 run_onnx.cpp -I$ORT/include -L$ORT/lib -Wl,-rpath,$ORT/lib -lonnxruntime -o run_onnx
//   ffmpeg -i drive.mp4 -s 480x360 -f rawvideo -pix_fmt rgb24 - | ./run_onnx model.onnx > ids.raw
//
// In conda-forge's onnxruntime-cpp, the headers are in include/onnxruntime/core/session.
// ids.raw gets one byte a pixel, the class's place in the metadata's `classes`, at the size of the frames.
#include <onnxruntime_cxx_api.h>

#include <algorithm>
#include <cstdio>
#include <string>
#include <vector>

// The best class of each pixel, from logits (1, C, h, w) that are enlarged bilinearly. Enlarged classes would be blocks.
std::vector<unsigned char> classes_of(const Ort::Value& output, int64_t height, int64_t width) {
  const auto shape = output.GetTensorTypeAndShapeInfo().GetShape();
  const int64_t count = shape[1], h = shape[2], w = shape[3];
  const float* logits = output.GetTensorData<float>();
  std::vector<unsigned char> ids(height * width);
  for (int64_t i = 0; i < height * width; ++i) {
    const float y = std::max((i / width + 0.5f) * h / height - 0.5f, 0.f);
    const float x = std::max((i % width + 0.5f) * w / width - 0.5f, 0.f);
    const int64_t top = y, left = x, bottom = std::min(top + 1, h - 1), right = std::min(left + 1, w - 1);
    float best = 0;
    for (int64_t c = 0; c < count; ++c) {
      auto in_row = [&](int64_t row) {
        const float* at = logits + (c * h + row) * w;
        return at[left] + (x - left) * (at[right] - at[left]);
      };
      const float logit = in_row(top) + (y - top) * (in_row(bottom) - in_row(top));
      if (c == 0 || logit > best) best = logit, ids[i] = count == 1 ? logit > 0 : c;
    }
  }
  return ids;
}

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
  const bool adapting = session.GetInputCount() > 1;
  const auto shape = shape_of(0), state_shape = adapting ? shape_of(1) : std::vector<int64_t>{1};
  if (shape[0] != 1 || shape[2] < 1 || shape[3] < 1)
    return std::fputs("The graph must take one frame of a fixed size.\n", stderr), 2;
  const size_t pixels = shape[2] * shape[3];
  std::vector<unsigned char> frame(3 * pixels);
  std::vector<float> images(3 * pixels), zeros(state_shape.back());
  auto memory = Ort::MemoryInfo::CreateCpu(OrtArenaAllocator, OrtMemTypeDefault);
  Ort::Value inputs[] = {
      Ort::Value::CreateTensor(memory, images.data(), images.size(), shape.data(), 4),
      Ort::Value::CreateTensor(memory, zeros.data(), zeros.size(), state_shape.data(), state_shape.size())};
  const char *input_names[] = {"input", "state"}, *output_names[] = {"logits", "next_state", "gate"};

  while (std::fread(frame.data(), 1, frame.size(), stdin) == frame.size()) {
    for (size_t c = 0; c < 3; ++c)
      for (size_t i = 0; i < pixels; ++i)
        images[c * pixels + i] = (frame[3 * i + (bgr ? 2 - c : c)] / 255.f - mean[c]) / deviation[c];
    auto outputs = session.Run({}, input_names, inputs, adapting ? 2 : 1, output_names, adapting ? 3 : 1);
    if (adapting) {
      inputs[1] = std::move(outputs[1]);  // this is all that adaptation asks of the caller
      std::fprintf(stderr, "gate %.2f\n", *outputs[2].GetTensorData<float>());
    }
    const auto ids = classes_of(outputs[0], shape[2], shape[3]);
    std::fwrite(ids.data(), 1, ids.size(), stdout);
  }
} catch (const Ort::Exception& error) {
  return std::fprintf(stderr, "%s\n", error.what()), 2;
}
